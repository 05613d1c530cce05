#include "mssql_locks/planner/libc_order.hpp"

#include <langinfo.h>

namespace mssql_locks {

namespace {

class ByteOrder : public CollationOrder {
public:
    bool is_bytewise() const override { return true; }
    std::string_view primary_key(std::string_view text) const override { return text; }
};

#ifdef __GLIBC__

// Reads the tables of a compiled locale, as glibc's own strcoll() and fnmatch() do.
class GlibcOrder : public CollationOrder {
public:
    explicit GlibcOrder(locale_t locale) : locale_(locale) {}

    // As in C.UTF-8.
    bool has_no_rules() const {
        // The number is returned in place of the pointer's first bytes.
        const char* answer = ask(_NL_COLLATE_NRULES);
        return read_number(&answer) == 0;
    }

    bool compares_first_level_forward() const { return *ask(_NL_COLLATE_RULESETS) == 1; }

    std::string_view primary_key(std::string_view text) const override {
        const char* source = pnstrdup(text.data(), text.size());
        for (std::size_t room = 16 * text.size() + 16;;) {
            char* key = allocate_array<char>(room);
            const std::size_t size =
                locale_ != nullptr ? strxfrm_l(key, source, room, locale_) : strxfrm(key, source, room);
            if (size < room)
                return first_level_of({key, size});
            room = size + 1;
        }
    }

    // For each first byte there is a weight or, if the number is negative, the offset of a list of continuations.
    bool load_contractions() {
        for (std::size_t first = 1; first <= UCHAR_MAX; ++first) {
            const std::int32_t entry = read_number(ask(_NL_COLLATE_TABLEMB) + first * sizeof(std::int32_t));
            if (entry < 0 && !load_list(static_cast<char>(first), ask(_NL_COLLATE_EXTRAMB) - entry))
                return false;
        }
        return true;
    }

private:
    const char* ask(nl_item item) const {
        return locale_ != nullptr ? nl_langinfo_l(item, locale_) : nl_langinfo(item);
    }

    static std::int32_t read_number(const void* bytes) {
        std::int32_t number = 0;
        memcpy(&number, bytes, sizeof(number));
        return number;
    }

    // An item is a number, a length, and the bytes that follow the first: of one sequence or, if the number is
    // negative, of both ends of a run of them. An empty one ends the list.
    bool load_list(char first, const char* item) {
        const auto character_size = static_cast<std::size_t>(pg_mblen(std::array<char, 2>{first, '\0'}.data()));
        for (;;) {
            const bool is_run = read_number(item) < 0;
            const std::size_t size = static_cast<unsigned char>(item[sizeof(std::int32_t)]);
            if (size == 0)
                return true;
            const std::string_view low(item + sizeof(std::int32_t) + 1, size);
            const std::string_view high(low.data() + (is_run ? size : 0), size);
            if (1 + size > character_size && !add_contractions(first, low, high))
                return false;
            item += sizeof(std::int32_t) + TYPEALIGN(sizeof(std::int32_t), 1 + (is_run ? 2 : 1) * size);
        }
    }

    bool add_contractions(char first, std::string_view low, std::string_view high) {
        const std::string_view shared = low.substr(0, low.size() - 1);
        for (int last = static_cast<unsigned char>(low.back()); last <= static_cast<unsigned char>(high.back()); ++last)
            contractions_.push_back(psprintf("%c%s%c", first, pnstrdup(shared.data(), shared.size()), last));
        return shared == high.substr(0, shared.size());
    }

    locale_t locale_;
};

#endif

} // namespace

const CollationOrder* make_byte_order() {
    return make_in_context<ByteOrder>();
}

const CollationOrder* make_libc_order([[maybe_unused]] pg_locale_t locale) {
#ifdef __GLIBC__
    auto* order = make_in_context<GlibcOrder>(locale != nullptr ? locale->info.lt : nullptr);
    if (order->has_no_rules())
        return make_byte_order();
    // In other encodings the end of one character can look like the start of a contraction.
    const bool is_clear = GetDatabaseEncoding() == PG_UTF8 || pg_database_encoding_max_length() == 1;
    if (is_clear && order->compares_first_level_forward() && order->load_contractions())
        return order;
#endif
    return nullptr;
}

} // namespace mssql_locks
