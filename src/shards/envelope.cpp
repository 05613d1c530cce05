#include "mssql_locks/shards/envelope.hpp"

#include "mssql_locks/hints/parser/lexer.hpp"

#include <charconv>

namespace mssql_locks {

namespace {

constexpr std::string_view kOpening = "/*mssql_locks:";
constexpr std::string_view kCursorOpening = "DECLARE c";
constexpr HintSet kLastHint = {Hint::NoWait};

bool is_plain(char c) {
    return word_length({&c, 1}) == 1;
}

// Nothing is left that could end the comment or a field. Bytes beyond ASCII stay, for the connection to convert.
void append_escaped(StringInfo out, std::string_view text) {
    for (const char c : text) {
        if (is_plain(c))
            appendStringInfoChar(out, c);
        else
            appendStringInfo(out, "%%%02X", c);
    }
}

[[noreturn]] void refuse_envelope() {
    ereport(ERROR, errcode(ERRCODE_SYNTAX_ERROR), errmsg("malformed mssql_locks comment at the head of the statement"),
            errdetail("A comment that opens with \"mssql_locks:\" is reserved for statements sent to a shard."));
}

class FieldReader {
public:
    explicit FieldReader(const char* text) : rest_(text) {}

    bool accept(std::string_view expected) {
        const bool is_next = starts_with(rest_, expected);
        rest_.remove_prefix(is_next ? expected.size() : 0);
        return is_next;
    }

    void expect(std::string_view expected) {
        if (!accept(expected))
            refuse_envelope();
    }

    int64 number(std::string_view label, int64 least = 0, int64 most = PG_INT64_MAX) {
        expect(label);
        int64 value = 0;
        const auto [end, error] = std::from_chars(rest_.begin(), rest_.end(), value);
        if (error != std::errc{} || value < least || value > most)
            refuse_envelope();
        rest_.remove_prefix(end - rest_.begin());
        return value;
    }

    int integer(std::string_view label, int least, int most) { return static_cast<int>(number(label, least, most)); }

    const char* text() {
        StringInfoData out;
        initStringInfo(&out);
        for (;;) {
            if (accept("%")) {
                appendStringInfoChar(&out, escaped_character());
            } else if (!rest_.empty() && is_plain(rest_.front())) {
                appendStringInfoChar(&out, rest_.front());
                rest_.remove_prefix(1);
            } else {
                return out.data;
            }
        }
    }

private:
    char escaped_character() {
        constexpr int kBase = 16;
        const std::string_view digits = rest_.substr(0, 2);
        signed char code = 0;
        if (std::from_chars(digits.begin(), digits.end(), code, kBase).ptr != digits.end() || code <= 0)
            refuse_envelope();
        rest_.remove_prefix(digits.size());
        return static_cast<char>(code);
    }

    std::string_view rest_;
};

TableOrders read_table(FieldReader& in) {
    TableOrders table;
    table.hints = HintSet(in.number("", 0, 2 * int64{kLastHint.bits()} - 1));
    table.wait_policy = static_cast<LockWaitPolicy>(in.integer(",", LockWaitBlock, LockWaitError));
    if (in.accept(","))
        table.path_hints = in.text();
    if (find_conflict(table.hints))
        refuse_envelope();
    return table;
}

// postgres_fdw reads through a cursor, and puts the query on the second line.
const char* head_of(const char* statement) {
    if (strncmp(statement, kCursorOpening.data(), kCursorOpening.size()) != 0)
        return statement;
    const char* line_end = strchr(statement, '\n');
    return line_end != nullptr ? line_end + 1 : statement;
}

} // namespace

const char* write_envelope(const Envelope& envelope) {
    StringInfoData out;
    initStringInfo(&out);
    appendBinaryStringInfo(&out, kOpening.data(), kOpening.size());
    appendStringInfo(&out, "%d home=" INT64_FORMAT "," INT64_FORMAT "," INT64_FORMAT, kEnvelopeVersion,
                     envelope.home.server, envelope.home.pid, envelope.home.transaction);
    appendStringInfo(&out, " level=%d,%d timeout=%d,%d stake=%d," INT64_FORMAT, envelope.level,
                     envelope.reads_committed_snapshot ? 1 : 0, envelope.timeout, envelope.native_timeout,
                     envelope.priority, envelope.work);
    for (const TableOrders& table : envelope.tables) {
        appendStringInfo(&out, " table=%u,%d", table.hints.bits(), table.wait_policy);
        if (table.path_hints != nullptr) {
            appendStringInfoChar(&out, ',');
            append_escaped(&out, table.path_hints);
        }
    }
    appendStringInfoString(&out, "*/ ");
    // An array's input function checks the domain of its elements, and a literal is read as it is analyzed.
    if (envelope.has_hints())
        appendStringInfo(&out, "WITH %s AS (SELECT '{%d}'::sys.%s[]) ", kProofName, kEnvelopeVersion, kProofType);
    return out.data;
}

bool may_have_envelope(const char* statement) {
    return statement != nullptr && strncmp(head_of(statement), kOpening.data(), kOpening.size()) == 0;
}

std::optional<Envelope> read_envelope(const char* statement) {
    if (!may_have_envelope(statement))
        return std::nullopt;
    FieldReader in(head_of(statement));
    if (in.number(kOpening) != kEnvelopeVersion)
        return std::nullopt;
    Envelope envelope;
    envelope.home = {in.number(" home="), in.integer(",", 0, INT_MAX), in.number(",")};
    envelope.level = in.integer(" level=", kReadUncommitted, kSnapshot);
    envelope.reads_committed_snapshot = in.number(",", 0, 1) == 1;
    envelope.timeout = in.integer(" timeout=", -1, INT_MAX);
    envelope.native_timeout = in.integer(",", 0, INT_MAX);
    envelope.priority = in.integer(" stake=", -10, 10);
    envelope.work = in.number(",", 0, PG_INT64_MAX / 2);
    while (in.accept(" table="))
        envelope.tables.push_back(read_table(in));
    in.expect("*/");
    return envelope;
}

} // namespace mssql_locks
