#include "mssql_locks/core/mode.hpp"

#include "mssql_locks/core/words.hpp"

namespace mssql_locks {

constexpr detail::ModeTables detail::kModeTables = detail::derive_tables();

namespace {

struct ModeNames {
    std::string_view name;
    const char* wait_type;
    std::array<std::string_view, 3> synonyms;
};

constexpr std::array<ModeNames, kModeCount> kNames = {{
    {"NULL", "LCK_M_NL", {"NL", "N"}},
    {"Sch-S", "LCK_M_SCH_S", {"SchS", "SchemaStability"}},
    {"Sch-M", "LCK_M_SCH_M", {"SchM", "SchemaModification"}},
    {"S", "LCK_M_S", {"Shared"}},
    {"U", "LCK_M_U", {"Update"}},
    {"X", "LCK_M_X", {"Exclusive"}},
    {"IS", "LCK_M_IS", {"IntentShared"}},
    {"IU", "LCK_M_IU", {"IntentUpdate"}},
    {"IX", "LCK_M_IX", {"IntentExclusive"}},
    {"SIU", "LCK_M_SIU", {"SharedIntentUpdate"}},
    {"SIX", "LCK_M_SIX", {"SharedIntentExclusive"}},
    {"UIX", "LCK_M_UIX", {"UpdateIntentExclusive"}},
    {"BU", "LCK_M_BU", {"BulkUpdate"}},
    {"RangeS-S", "LCK_M_RS_S", {"RS-S"}},
    {"RangeS-U", "LCK_M_RS_U", {"RS-U"}},
    {"RangeI-N", "LCK_M_RIn_NL", {"RI-N", "RangeIn-Null", "RIn-NL"}},
    {"RangeI-S", "LCK_M_RIn_S", {"RI-S", "RangeIn-S", "RIn-S"}},
    {"RangeI-U", "LCK_M_RIn_U", {"RI-U", "RangeIn-U", "RIn-U"}},
    {"RangeI-X", "LCK_M_RIn_X", {"RI-X", "RangeIn-X", "RIn-X"}},
    {"RangeX-S", "LCK_M_RX_S", {"RX-S"}},
    {"RangeX-U", "LCK_M_RX_U", {"RX-U"}},
    {"RangeX-X", "LCK_M_RX_X", {"RX-X"}},
}};

// An underscore may stand for the hyphen.
bool spells(std::string_view text, std::string_view name) {
    return std::equal(text.begin(), text.end(), name.begin(), name.end(), [](char typed, char proper) {
        return ascii_upper(typed) == ascii_upper(proper) || (typed == '_' && proper == '-');
    });
}

} // namespace

const char* mode_name(Mode mode) {
    return kNames[static_cast<std::size_t>(mode)].name.data();
}

const char* wait_type_name(Mode mode) {
    return kNames[static_cast<std::size_t>(mode)].wait_type;
}

std::optional<Mode> parse_mode(std::string_view text) {
    text = trim_blanks(text);
    if (text.empty())
        return std::nullopt;
    const auto spelled = [text](std::string_view name) { return spells(text, name); };
    for (std::size_t i = 0; i < kModeCount; ++i) {
        if (spelled(kNames[i].name) || std::any_of(kNames[i].synonyms.begin(), kNames[i].synonyms.end(), spelled))
            return static_cast<Mode>(i);
    }
    return std::nullopt;
}

} // namespace mssql_locks
