#include "hint_invariants.hpp"

#include <gtest/gtest.h>

#include <random>
#include <set>
#include <vector>

namespace mssql_locks::hint_rules {

namespace {

using Words = std::vector<std::string>;

struct Spelling {
    std::string word;
    Hint hint;
};

const std::vector<Spelling> kSpellings = {
    {"NOLOCK", Hint::ReadUncommitted},
    {"READUNCOMMITTED", Hint::ReadUncommitted},
    {"READCOMMITTED", Hint::ReadCommitted},
    {"READCOMMITTEDLOCK", Hint::ReadCommittedLock},
    {"REPEATABLEREAD", Hint::RepeatableRead},
    {"SERIALIZABLE", Hint::Serializable},
    {"HOLDLOCK", Hint::Serializable},
    {"UPDLOCK", Hint::UpdLock},
    {"XLOCK", Hint::XLock},
    {"ROWLOCK", Hint::RowLock},
    {"PAGLOCK", Hint::PagLock},
    {"TABLOCK", Hint::TabLock},
    {"TABLOCKX", Hint::TabLockX},
    {"READPAST", Hint::ReadPast},
    {"NOWAIT", Hint::NoWait},
};

const Words kInertHints = {"INDEX(ix_a)",   "INDEX (a, b)", "INDEX = ix_a",     "INDEX=(1)", "INDEX([odd ) name])",
                           "INDEX(nolock)", "FORCESEEK",    "FORCESEEK(ix(a))", "NOEXPAND",  "KEEPIDENTITY"};
const Words kBlanks = {" ", "   ", "\t", "\n", "\r\n", "\xC2\xA0", "\u3000", " \uFEFF", " /* why */ ", "\n * "};

constexpr unsigned kRounds = 5000;

// Writes hints as people type them. The same seed gives the same text.
class Typist {
public:
    explicit Typist(unsigned seed) : random_(seed) {}

    std::size_t below(std::size_t limit) { return random_() % limit; }

    template <class Element>
    const Element& one_of(const std::vector<Element>& choices) {
        return choices[below(choices.size())];
    }

    // Some locking hints among inert ones. Adds their meaning to the set.
    Words list(HintSet& meaning) {
        Words words;
        for (std::size_t count = 1 + below(4); count > 0; --count) {
            const Spelling& spelling = one_of(kSpellings);
            meaning |= {spelling.hint};
            words.push_back(spelling.word);
        }
        if (below(3) == 0)
            insert_anywhere(words, one_of(kInertHints));
        return words;
    }

    void insert_anywhere(Words& words, const std::string& word) {
        words.insert(words.begin() + below(words.size() + 1), word);
    }

    std::string comment(const Words& words) {
        std::string text = any_case("WITH");
        append(text, "(");
        for (std::size_t i = 0; i < words.size(); ++i) {
            if (i > 0)
                append(text, below(3) == 0 ? one_of(kBlanks) : ",");
            append(text, any_case(words[i]));
        }
        append(text, ")");
        append(text, "");
        return text;
    }

    // Drops, doubles, changes or swaps letters.
    std::string slip(std::string word) {
        const std::size_t at = below(word.size() - 1);
        switch (below(4)) {
        case 0:
            return word.erase(at, 1);
        case 1:
            return word.insert(at, 1, word[at]);
        case 2:
            return word.replace(at, 1, "Q");
        default:
            std::swap(word[at], word[at + 1]);
            return word;
        }
    }

private:
    void append(std::string& text, const std::string& token) {
        if (below(2) == 0)
            text += one_of(kBlanks);
        text += token;
    }

    std::string any_case(std::string word) {
        for (char& c : word)
            c = below(2) == 0 ? c : static_cast<char>(std::tolower(c));
        return word;
    }

    std::mt19937 random_;
};

bool is_spelling(const std::string& word) {
    return std::any_of(kSpellings.begin(), kSpellings.end(), [&](const Spelling& known) { return known.word == word; });
}

TEST(HintComment, TakesAListHoweverItIsTyped) {
    for (unsigned seed = 0; seed < kRounds; ++seed) {
        Typist typist(seed);
        HintSet meaning;
        const std::string text = typist.comment(typist.list(meaning));
        SCOPED_TRACE(text);
        const std::string plain = folded(text);
        const HintComment comment = parse_hint_comment(plain);
        ASSERT_EQ(comment.kind, CommentKind::Locking);
        ASSERT_EQ(comment.fault, HintFault::None);
        ASSERT_EQ(comment.hints.bits(), meaning.bits());
        ASSERT_TRUE(may_hold_hint("SELECT a - b / c FROM t /*" + text + "*/"));
    }
}

TEST(HintComment, PointsAtAMisspelledHint) {
    for (unsigned seed = 0; seed < kRounds; ++seed) {
        Typist typist(seed);
        const std::string wrong = typist.slip(typist.one_of(kSpellings).word);
        if (is_spelling(wrong))
            continue;
        HintSet meaning;
        Words words = seed % 2 == 0 ? typist.list(meaning) : Words{};
        typist.insert_anywhere(words, wrong);
        const std::string text = typist.comment(words);
        SCOPED_TRACE(text);
        const std::string plain = folded(text);
        const HintComment comment = parse_hint_comment(plain);
        ASSERT_NE(comment.kind, CommentKind::Prose);
        ASSERT_EQ(comment.fault, HintFault::UnknownWord);
        ASSERT_TRUE(same_word(comment.culprit, wrong));
    }
}

TEST(HintComment, AListThatIsCutShortIsAFault) {
    for (unsigned seed = 0; seed < kRounds; ++seed) {
        Typist typist(seed);
        HintSet meaning;
        const std::string first = "WITH (UPDLOCK, ";
        const std::string rest = typist.comment(typist.list(meaning));
        const std::size_t open = rest.find('(') + 1;
        const std::string text = first + rest.substr(open, typist.below(rest.rfind(')') - open + 1));
        SCOPED_TRACE(text);
        const std::string plain = folded(text);
        const HintComment comment = parse_hint_comment(plain);
        ASSERT_EQ(comment.kind, CommentKind::Locking);
        ASSERT_NE(comment.fault, HintFault::None);
    }
}

TEST(HintComment, KeepsItsRulesForAnyText) {
    const Words pieces = {"/*",        "*/",
                          "--",        "+",
                          "(",         ")",
                          ",",         "=",
                          "[",         "]",
                          "\"",        " ",
                          "\n",        "\xC2",
                          "\xA0",      {'\0'},
                          "WITH",      "with (",
                          "care",      "UPDLOCK",
                          "nolock",    "NOWAIT",
                          "INDEX",     "LOCAL",
                          "UPDLOK",    "SCROLL_LOCKS",
                          "FORCESEEK", "FORCESCAN",
                          "$",         "TABLE HINT (",
                          "OPTION (",  "[7823 - ",
                          "\u200B",    "\uFF08",
                          "."};
    std::set<CommentKind> kinds;
    for (unsigned seed = 0; seed < 10 * kRounds; ++seed) {
        Typist typist(seed);
        std::string text;
        for (std::size_t count = typist.below(10); count > 0; --count)
            text += typist.one_of(pieces);
        ASSERT_STREQ(rule_broken_by(text), nullptr) << text;
        ASSERT_STREQ(rule_broken_by("/*" + text + "*/"), nullptr) << text;
        kinds.insert(parse_hint_comment(text).kind);
    }
    EXPECT_EQ(kinds.size(), 4U) << "the texts must reach every kind of comment";
}

TEST(HintComment, TakesTheOlderForms) {
    for (const char* text :
         {"(UPDLOCK, ROWLOCK)", "UPDLOCK ROWLOCK", "WITH UPDLOCK, ROWLOCK", "** rowlock,updlock **"}) {
        const HintComment comment = parse_hint_comment(text);
        EXPECT_EQ(comment.fault, HintFault::None) << text;
        EXPECT_TRUE(comment.hints == (HintSet{Hint::UpdLock, Hint::RowLock})) << text;
    }
}

TEST(HintComment, TellsHintsFromOtherComments) {
    const std::vector<std::pair<CommentKind, Words>> examples = {
        {CommentKind::Prose,
         {"", " with care ", "+ SeqScan(t)", "+ WITH (NOLOCK)", "NOLOCK is not safe here", "was: WITH (NOLOCK)",
          "with (some) care", "block", "LOCAL FAST_FORWARD", "index, table", "index", "index (of all things)",
          "FORCESEEK helps", "padlock", "[9996 - Not converted.] WITH (NOLOCK)", "[78230] WITH (NOLOCK)",
          "controller='jobs',action='claim'"}},
        {CommentKind::Ambiguous,
         {"NOWAIT", "serializable", "UPDLOK", "(PAGELOCK)", "UPDLOCK, FOO", "FORCESEEK", "(INDEX(a))"}},
        {CommentKind::Options, {"WITH (fillfactor = 70)", "WITH (INDEX(a))", "WITH (SNAPSHOT)", "WITH ()"}},
        {CommentKind::Locking, {"NOLOCK", "WITH (NOWAIT)", "WITH (UPDLOK)", "WITH (NOLOCK) for now", "SCROLL_LOCKS"}},
    };
    for (const auto& [kind, texts] : examples) {
        for (const std::string& text : texts)
            EXPECT_EQ(parse_hint_comment(text).kind, kind) << text;
    }
}

// Such as "s.t UPDLOCK; ".
std::string named_hints_in(const char* text) {
    NamedHintReader reader(text);
    std::string result = reader.is_sentence() ? "mentions " : "";
    while (const std::optional<NamedHint> hint = reader.next()) {
        result += std::string(hint->table.schema.text) + "." + std::string(hint->table.name.text);
        for (const Hint known : {Hint::ReadUncommitted, Hint::UpdLock})
            result += hint->hints.has(known) ? std::string(" ") + hint_name(known) : "";
        result += hint->fault == HintFault::None ? "; " : " at " + std::string(hint->culprit) + "; ";
    }
    return result;
}

TEST(NamedHints, AreReadWithTheirTables) {
    const std::vector<std::pair<const char*, const char*>> examples = {
        {"TABLE HINT (t, UPDLOCK)", ".t UPDLOCK; "},
        {"table hint(db.s.[a, b] nolock), TABLE_HINT (\"U\")", "s.a, b NOLOCK; .U; "},
        {"OPTION (MAXDOP 1, TABLE HINT (t, INDEX(a), UPDLOCK), RECOMPILE)", ".t UPDLOCK; "},
        {"+ SeqScan(t) TABLE HINT (t, UPDLOCK)", ".t UPDLOCK; "},
        {"TABLE HINT (t, UPDLOK)", ".t at UPDLOK; "},
        {"TABLE HINT (t, UPDLOCK", ".t at ; "},
        {"TABLE HINT ()", ". at ); "},
        {"OPTION (RECOMPILE)", ""},
        {"see TABLE HINT (t, UPDLOCK)", "mentions .t UPDLOCK; "},
    };
    for (const auto& [text, meaning] : examples)
        EXPECT_EQ(named_hints_in(text), meaning) << text;
}

TEST(Folding, SparesQuotedNames) {
    EXPECT_EQ(folded("\uFEFFA\u200BB\u3000\uFF08\uFF3Bx\uFF08\uFF3D\uFF0C\"\u00A0\"\uFF09\u00E9\xFF"),
              "AB ([x\uFF08],\"\u00A0\")\u00E9\xFF");
}

// Such as "a b (x y) seek".
std::string path_hints_in(const char* text) {
    const PathHints hints = parse_path_hints(parse_hint_comment(text).path_hints);
    const auto list = [](const HintedNames& names) {
        std::string result;
        for (const HintedName& name : names)
            result += (name.is_quoted ? "'" : "") + std::string(name.text) + " ";
        return result;
    };
    if (hints.is_garbled)
        return "garbled";
    return list(hints.indexes) + (hints.seek_columns.empty() ? "" : "( " + list(hints.seek_columns) + ") ") +
           (hints.forces_seek ? "seek" : "") + (hints.forces_scan ? "scan" : "");
}

TEST(PathHints, AreReadWithTheirNames) {
    const std::vector<std::pair<const char*, const char*>> examples = {
        {"WITH (UPDLOCK)", ""},
        {"WITH (INDEX(a))", "a "},
        {"WITH (index = a, UPDLOCK)", "a "},
        {"WITH (INDEX = (0) FORCESCAN)", "0 scan"},
        {"WITH (INDEX(a, [b ) c], \"1\"), INDEX(ix$2#))", "a 'b ) c '1 ix$2# "},
        {"WITH (INDEX(forcescan), INDEX = forceseek)", "forcescan forceseek "},
        {"WITH (FORCESEEK, NOLOCK)", "seek"},
        {"FORCESEEK (ix (a, /* why */ b))", "ix ( a b ) seek"},
        {"WITH (FORCESEEK(1(id)))", "1 ( id ) seek"},
    };
    for (const auto& [text, meaning] : examples)
        EXPECT_EQ(path_hints_in(text), meaning) << text;
}

TEST(PathHints, OddArgumentsAreNoSyntaxError) {
    std::string many = "WITH (INDEX(a";
    for (int count = 0; count < 40; ++count)
        many += ", a";
    for (const std::string& text : Words{"WITH (INDEX)", "WITH (INDEX())", "WITH (INDEX(a b))", "WITH (INDEX(a.b))",
                                         "WITH (FORCESEEK(ix(a) b))", many + "))"}) {
        EXPECT_EQ(parse_hint_comment(text).fault, HintFault::None) << text;
        EXPECT_EQ(path_hints_in(text.c_str()), "garbled") << text;
    }
}

TEST(HintComment, TakesCursorOptionsOnlyBesideScrollLocks) {
    EXPECT_EQ(parse_hint_comment("LOCAL KEYSET SCROLL_LOCKS").fault, HintFault::None);
    EXPECT_EQ(parse_hint_comment("STATIC SCROLL_LOCKS").culprit, "STATIC");
    EXPECT_EQ(parse_hint_comment("WITH (UPDLOCK, KEYSET)").culprit, "KEYSET");
}

TEST(HintComment, SuggestsTheHintThatWasMeant) {
    EXPECT_STREQ(similar_hint_name("updlok"), "UPDLOCK");
    EXPECT_STREQ(similar_hint_name("PAGELOCK"), "PAGLOCK");
    EXPECT_STREQ(similar_hint_name("deadlock"), nullptr);
}

TEST(HintComment, TheQuickTestPassesOverOrdinaryStatements) {
    for (const char* sql : {"SELECT a - -b / c FROM t", "/* controller='jobs' */ SELECT 1 -- why",
                            "/*+ NOLOCK */ TABLE t", "WITH nolock AS (SELECT 1) TABLE nolock"})
        EXPECT_FALSE(may_hold_hint(sql)) << sql;
}

TEST(HintComment, SplitsAGapIntoItsComments) {
    std::string_view gap = " /* a /* b */ -- c */\t-- d /* e\r\n/**/--";
    Words texts;
    while (const std::optional<CommentSpan> span = take_comment(gap))
        texts.emplace_back(span->text);
    EXPECT_EQ(texts, (Words{" a /* b */ -- c ", " d /* e", "", ""}));
}

// SQL Server's rules, pair by pair.
bool clash(Hint a, Hint b) {
    const auto both_in = [&](HintSet group) { return group.has(a) && group.has(b); };
    const HintSet pair{a, b};
    if (pair.has(Hint::ReadUncommitted))
        return !pair.has_any({Hint::ReadPast, Hint::NoWait});
    return both_in({Hint::ReadCommitted, Hint::ReadCommittedLock, Hint::RepeatableRead, Hint::Serializable}) ||
           both_in({Hint::RowLock, Hint::PagLock, Hint::TabLock, Hint::TabLockX}) ||
           both_in({Hint::UpdLock, Hint::XLock});
}

TEST(HintSet, ConflictsExactlyWhenTwoOfItsHintsClash) {
    constexpr auto kCount = static_cast<unsigned>(Hint::ScrollLocks) + 1;
    for (std::uint32_t bits = 0; bits < 1U << kCount; ++bits) {
        const HintSet hints(bits);
        bool has_clash = false;
        for (unsigned a = 0; a < kCount; ++a) {
            for (unsigned b = 0; b < a; ++b)
                has_clash |= hints.has(Hint(a)) && hints.has(Hint(b)) && clash(Hint(a), Hint(b));
        }
        const std::optional<HintConflict> conflict = find_conflict(hints);
        ASSERT_EQ(conflict.has_value(), has_clash) << bits;
        if (conflict) {
            ASSERT_TRUE(hints.has(conflict->first) && hints.has(conflict->second)) << bits;
            ASSERT_TRUE(conflict->first != conflict->second && clash(conflict->first, conflict->second)) << bits;
        }
    }
}

} // namespace

} // namespace mssql_locks::hint_rules
