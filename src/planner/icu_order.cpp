#include "mssql_locks/planner/icu_order.hpp"

#ifdef USE_ICU
#include <unicode/uchar.h>
#include <unicode/uset.h>
#include <unicode/ustring.h>
#include <unicode/utf8.h>
#endif

namespace mssql_locks {

#ifdef USE_ICU

namespace {

constexpr int32_t kLongestContraction = 64;

// Takes the last character off the text.
UChar32 pop_character(std::string_view& text) {
    std::size_t start = text.size() - 1;
    while (start > 0 && U8_IS_TRAIL(text[start]))
        --start;
    const pg_wchar character = utf8_to_unicode(reinterpret_cast<const unsigned char*>(text.data() + start));
    text = text.substr(0, start);
    return static_cast<UChar32>(character);
}

bool is_on(const UCollator* collator, UColAttribute attribute) {
    UErrorCode status = U_ZERO_ERROR;
    return ucol_getAttribute(collator, attribute, &status) != UCOL_OFF;
}

// Where digits or punctuation are moved among the scripts, ICU's comparisons disagree with its own sort keys.
bool reorders_more_than_scripts(const UCollator* collator) {
    std::array<int32_t, 256> codes{};
    UErrorCode status = U_ZERO_ERROR;
    const int32_t count = ucol_getReorderCodes(collator, codes.data(), codes.size(), &status);
    return U_FAILURE(status) || std::any_of(codes.begin(), codes.begin() + count,
                                            [](int32_t code) { return code >= UCOL_REORDER_CODE_FIRST; });
}

class IcuOrder : public CollationOrder {
public:
    explicit IcuOrder(const UCollator* collator)
        : collator_(collator), orders_numbers_(is_on(collator, UCOL_NUMERIC_COLLATION)),
          normalizes_(is_on(collator, UCOL_NORMALIZATION_MODE)) {}

    std::string_view primary_key(std::string_view text) const override {
        auto* units = allocate_array<UChar>(text.size() + 1);
        int32_t count = 0;
        UErrorCode status = U_ZERO_ERROR;
        u_strFromUTF8(units, static_cast<int32_t>(text.size() + 1), &count, text.data(),
                      static_cast<int32_t>(text.size()), &status);
        if (U_FAILURE(status))
            elog(ERROR, "could not convert a string for ICU: %s", u_errorName(status));
        for (int32_t room = 4 * count + 16;;) {
            auto* key = allocate_array<uint8_t>(room);
            const int32_t needed = ucol_getSortKey(collator_, units, count, key, room);
            if (needed == 0)
                elog(ERROR, "could not compute a sort key with ICU");
            if (needed <= room)
                return first_level_of(reinterpret_cast<const char*>(key));
            room = needed;
        }
    }

    // More digits make another number. More combining marks may be put before these, or contract across them.
    std::string_view settled_part(std::string_view prefix) const override {
        for (std::string_view rest = prefix; !rest.empty(); prefix = rest) {
            const UChar32 last = pop_character(rest);
            const UProperty mark =
                normalizes_ ? UCHAR_TRAIL_CANONICAL_COMBINING_CLASS : UCHAR_LEAD_CANONICAL_COMBINING_CLASS;
            if (!(orders_numbers_ && u_isdigit(last) != 0) && u_getIntPropertyValue(last, mark) == 0)
                break;
        }
        return prefix;
    }

    bool load_contractions() {
        USet* set = uset_openEmpty();
        if (set == nullptr)
            return false;
        bool is_complete = false;
        PG_TRY();
        { is_complete = load_through(set); }
        PG_FINALLY();
        { uset_close(set); }
        PG_END_TRY();
        return is_complete;
    }

private:
    bool load_through(USet* set) {
        UErrorCode status = U_ZERO_ERROR;
        ucol_getContractionsAndExpansions(collator_, set, nullptr, 1, &status);
        for (int32_t item = 0; U_SUCCESS(status) && item < uset_getItemCount(set); ++item) {
            std::array<UChar, kLongestContraction> units{};
            std::array<char, std::size_t{3} * kLongestContraction> bytes{};
            UChar32 first = 0;
            UChar32 last = 0;
            int32_t size = 0;
            const int32_t count = uset_getItem(set, item, &first, &last, units.data(), units.size(), &status);
            u_strToUTF8(bytes.data(), bytes.size(), &size, units.data(), count, &status);
            if (U_SUCCESS(status) && size > 0)
                contractions_.push_back({pnstrdup(bytes.data(), size), static_cast<std::size_t>(size)});
        }
        return U_SUCCESS(status) != 0;
    }

    const UCollator* collator_;
    bool orders_numbers_;
    bool normalizes_;
};

} // namespace

const CollationOrder* make_icu_order(pg_locale_t locale) {
    if (GetDatabaseEncoding() != PG_UTF8 || reorders_more_than_scripts(locale->info.icu.ucol))
        return nullptr;
    auto* order = make_in_context<IcuOrder>(locale->info.icu.ucol);
    return order->load_contractions() ? order : nullptr;
}

#else

const CollationOrder* make_icu_order(pg_locale_t /*locale*/) {
    return nullptr;
}

#endif

} // namespace mssql_locks
