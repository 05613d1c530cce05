// The 22 lock modes. Compatibility and conversion are derived from each mode's parts at compile time.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

namespace mssql_locks {

// Numbered as SQL Server numbers them.
enum class Mode : std::uint8_t {
    Null,
    SchS,
    SchM,
    S,
    U,
    X,
    IS,
    IU,
    IX,
    SIU,
    SIX,
    UIX,
    BU,
    RangeSS,
    RangeSU,
    RangeIN,
    RangeIS,
    RangeIU,
    RangeIX,
    RangeXS,
    RangeXU,
    RangeXX,
};
inline constexpr std::size_t kModeCount = 22;

using ModeSet = std::uint32_t;

constexpr ModeSet mode_bit(Mode mode) {
    return ModeSet{1} << static_cast<unsigned>(mode);
}

// How strongly a mode claims the resource itself, or something below it.
enum class Strength : std::uint8_t { None, Shared, Update, Exclusive };

// What a key-range mode claims of the gap below its key. The values are bits: reading and inserting make Exclusive.
enum class Gap : std::uint8_t { None = 0, Shared = 1, Insert = 2, Exclusive = 3 };

struct ModeParts {
    Gap gap;
    Strength whole;
    Strength intent;
};

namespace detail {

inline constexpr std::array<ModeParts, kModeCount> kModeParts = {{
    {Gap::None, Strength::None, Strength::None},           // NULL
    {Gap::None, Strength::None, Strength::None},           // Sch-S
    {Gap::None, Strength::Exclusive, Strength::None},      // Sch-M
    {Gap::None, Strength::Shared, Strength::None},         // S
    {Gap::None, Strength::Update, Strength::None},         // U
    {Gap::None, Strength::Exclusive, Strength::None},      // X
    {Gap::None, Strength::None, Strength::Shared},         // IS
    {Gap::None, Strength::None, Strength::Update},         // IU
    {Gap::None, Strength::None, Strength::Exclusive},      // IX
    {Gap::None, Strength::Shared, Strength::Update},       // SIU
    {Gap::None, Strength::Shared, Strength::Exclusive},    // SIX
    {Gap::None, Strength::Update, Strength::Exclusive},    // UIX
    {Gap::None, Strength::Exclusive, Strength::None},      // BU
    {Gap::Shared, Strength::Shared, Strength::None},       // RangeS-S
    {Gap::Shared, Strength::Update, Strength::None},       // RangeS-U
    {Gap::Insert, Strength::None, Strength::None},         // RangeI-N
    {Gap::Insert, Strength::Shared, Strength::None},       // RangeI-S
    {Gap::Insert, Strength::Update, Strength::None},       // RangeI-U
    {Gap::Insert, Strength::Exclusive, Strength::None},    // RangeI-X
    {Gap::Exclusive, Strength::Shared, Strength::None},    // RangeX-S
    {Gap::Exclusive, Strength::Update, Strength::None},    // RangeX-U
    {Gap::Exclusive, Strength::Exclusive, Strength::None}, // RangeX-X
}};

} // namespace detail

constexpr ModeParts parts_of(Mode mode) {
    return detail::kModeParts[static_cast<std::size_t>(mode)];
}

constexpr bool is_range_mode(Mode mode) {
    return parts_of(mode).gap != Gap::None;
}

// Whether the mode keeps others from inserting below its key.
constexpr bool guards_gap(Mode mode) {
    return parts_of(mode).gap == Gap::Shared || parts_of(mode).gap == Gap::Exclusive;
}

constexpr bool is_schema_or_bulk_mode(Mode mode) {
    return mode == Mode::SchS || mode == Mode::SchM || mode == Mode::BU;
}

// Whether the mode makes sense only on something that contains rows.
constexpr bool is_container_mode(Mode mode) {
    return is_schema_or_bulk_mode(mode) || parts_of(mode).intent != Strength::None;
}

// No resource takes both range modes and container modes, so such a pair has no answer.
constexpr bool can_meet(Mode a, Mode b) {
    return !(is_range_mode(a) && is_container_mode(b)) && !(is_range_mode(b) && is_container_mode(a));
}

namespace detail {

constexpr bool agree(Strength a, Strength b) {
    if (a == Strength::None || b == Strength::None)
        return true;
    return a != Strength::Exclusive && b != Strength::Exclusive && (a == Strength::Shared || b == Strength::Shared);
}

constexpr bool agree(Gap a, Gap b) {
    return a == Gap::None || b == Gap::None || (a == b && a != Gap::Exclusive);
}

constexpr bool derive_compatible(Mode a, Mode b) {
    if (a == Mode::Null || b == Mode::Null || (a == Mode::BU && b == Mode::BU))
        return true;
    if (a == Mode::SchM || b == Mode::SchM)
        return false;
    const ModeParts x = parts_of(a);
    const ModeParts y = parts_of(b);
    return agree(x.gap, y.gap) && agree(x.whole, y.whole) && agree(x.whole, y.intent) && agree(x.intent, y.whole);
}

constexpr bool derive_includes(Mode strong, Mode weak) {
    if (strong == weak || weak == Mode::Null || strong == Mode::SchM)
        return true;
    if (weak == Mode::SchS)
        return strong != Mode::Null;
    if (weak == Mode::SchM || strong == Mode::BU)
        return false;
    const ModeParts s = parts_of(strong);
    const ModeParts w = parts_of(weak);
    return (w.gap == Gap::None || s.gap == w.gap || s.gap == Gap::Exclusive) && s.whole >= w.whole &&
           (s.intent >= w.intent || s.whole >= w.intent);
}

struct ModeTables {
    std::array<ModeSet, kModeCount> conflicts{};
    std::array<std::array<Mode, kModeCount>, kModeCount> combined{};
};

constexpr Mode derive_combined(Mode a, Mode b) {
    Mode weakest = Mode::SchM;
    for (std::size_t i = 0; i < kModeCount; ++i) {
        const auto candidate = static_cast<Mode>(i);
        if (derive_includes(candidate, a) && derive_includes(candidate, b) && derive_includes(weakest, candidate))
            weakest = candidate;
    }
    return weakest;
}

constexpr ModeTables derive_tables() {
    ModeTables tables;
    for (std::size_t a = 0; a < kModeCount; ++a) {
        for (std::size_t b = 0; b < kModeCount; ++b) {
            if (!derive_compatible(static_cast<Mode>(a), static_cast<Mode>(b)))
                tables.conflicts[a] |= mode_bit(static_cast<Mode>(b));
            tables.combined[a][b] = derive_combined(static_cast<Mode>(a), static_cast<Mode>(b));
        }
    }
    return tables;
}

// Defined once, in mode.cpp, so that only one file pays for deriving them.
extern const ModeTables kModeTables;

} // namespace detail

inline ModeSet conflicts_of(Mode mode) {
    return detail::kModeTables.conflicts[static_cast<std::size_t>(mode)];
}

inline bool compatible(Mode a, Mode b) {
    return (conflicts_of(a) & mode_bit(b)) == 0;
}

// The weakest mode that gives all that both give: where a conversion ends.
inline Mode combine(Mode a, Mode b) {
    return detail::kModeTables.combined[static_cast<std::size_t>(a)][static_cast<std::size_t>(b)];
}

inline bool includes(Mode strong, Mode weak) {
    return combine(strong, weak) == strong;
}

// The most that a mode claims of any row. Whoever may insert into a gap is a writer.
constexpr Strength strength_of(Mode mode) {
    const ModeParts parts = parts_of(mode);
    if (parts.gap == Gap::Insert || parts.gap == Gap::Exclusive)
        return Strength::Exclusive;
    return parts.whole > parts.intent ? parts.whole : parts.intent;
}

// The mode that a lock needs on the page above it.
constexpr Mode page_intent_for(Mode mode) {
    constexpr std::array<Mode, 4> intents = {Mode::Null, Mode::IS, Mode::IU, Mode::IX};
    return intents[static_cast<std::size_t>(strength_of(mode))];
}

// The mode that a lock needs on the table or partition above it. IU is for pages only.
constexpr Mode table_intent_for(Mode mode) {
    constexpr std::array<Mode, 4> intents = {Mode::Null, Mode::IS, Mode::IX, Mode::IX};
    return mode == Mode::SchS ? Mode::SchS : intents[static_cast<std::size_t>(strength_of(mode))];
}

// The table or partition mode that makes a lock below it needless.
constexpr Mode cover_for(Mode mode) {
    constexpr std::array<Mode, 4> covers = {Mode::SchS, Mode::S, Mode::U, Mode::X};
    return mode == Mode::SchM ? Mode::SchM : covers[static_cast<std::size_t>(strength_of(mode))];
}

// The key-range form of S, U or X.
constexpr Mode with_range(Mode mode) {
    constexpr std::array<Mode, 4> ranges = {Mode::Null, Mode::RangeSS, Mode::RangeSU, Mode::RangeXX};
    return ranges[static_cast<std::size_t>(strength_of(mode))];
}

const char* mode_name(Mode mode);

// SQL Server's name for a wait in this mode, such as LCK_M_RS_U.
const char* wait_type_name(Mode mode);

// Ignores case and outer blanks, and knows every published spelling.
std::optional<Mode> parse_mode(std::string_view text);

} // namespace mssql_locks
