// Modes, resources and key hashes.
#include "harness.hpp"
#include "mssql_locks/core/key_hash.hpp"

#include <gtest/gtest.h>

namespace mssql_locks::test {
namespace {

TEST(Modes, AreNamedAndNumberedAsPublished) {
    for (const PublishedMode& row : published_modes()) {
        EXPECT_EQ(mode_name(row.mode), row.name);
        EXPECT_EQ(parse_mode(row.name), row.mode);
    }
    EXPECT_STREQ(wait_type_name(Mode::RangeIN), "LCK_M_RIn_NL");
}

TEST(Modes, AgreeWithThePublishedMatrix) {
    for (const PublishedMode& held : published_modes()) {
        std::string cells;
        for (const PublishedMode& wanted : published_modes())
            cells += !can_meet(held.mode, wanted.mode) ? '.' : compatible(held.mode, wanted.mode) ? 'y' : '-';
        EXPECT_EQ(cells, held.cells) << held.name;
    }
}

TEST(Modes, ConvertAsPublished) {
    using M = Mode;
    const std::vector<std::array<Mode, 3>> conversions = {
        {M::S, M::IX, M::SIX},          {M::S, M::IU, M::SIU},
        {M::U, M::IX, M::UIX},          {M::IS, M::IU, M::IU},
        {M::IU, M::IX, M::IX},          {M::SIU, M::IX, M::SIX},
        {M::SIU, M::U, M::U},           {M::SIX, M::U, M::UIX},
        {M::S, M::RangeIN, M::RangeIS}, {M::U, M::RangeIN, M::RangeIU},
        {M::X, M::RangeIN, M::RangeIX}, {M::RangeSS, M::RangeIN, M::RangeXS},
        {M::RangeSU, M::X, M::RangeXX}, {M::RangeSU, M::RangeIN, M::RangeXU},
        {M::RangeSS, M::X, M::RangeXX}, {M::RangeSS, M::U, M::RangeSU},
        {M::RangeSU, M::U, M::RangeSU}, {M::SchS, M::BU, M::BU},
        {M::SchM, M::X, M::SchM},       {M::BU, M::IS, M::X},
    };
    for (const auto& [held, wanted, result] : conversions)
        EXPECT_EQ(combine(held, wanted), result) << held << " + " << wanted;
}

// Whom a mode admits, as a set.
ModeSet admitted_by(Mode mode, const std::vector<Mode>& legal) {
    ModeSet admitted = 0;
    for (const Mode other : legal)
        admitted |= published_cell(mode, other) == 'y' ? mode_bit(other) : 0;
    return admitted;
}

TEST(Modes, EveryConversionEndsInTheMostTolerantModeThatBlocksAllThatEitherDid) {
    for (const ResourceType type : {ResourceType::Object, ResourceType::Page, ResourceType::Key, ResourceType::Rid}) {
        const std::vector<Mode> legal = modes_legal_on(type);
        for (const Mode a : legal) {
            for (const Mode b : legal) {
                const Mode result = combine(a, b);
                const ModeSet allowed = admitted_by(a, legal) & admitted_by(b, legal);
                ASSERT_TRUE(is_legal_on(type, result)) << a << " + " << b;
                EXPECT_EQ(result, combine(b, a));
                // Exactly, or two locks of one space could not be merged without asking.
                EXPECT_EQ(admitted_by(result, legal), allowed) << a << " + " << b;
                for (const Mode c : legal) {
                    EXPECT_EQ(combine(result, c), combine(a, combine(b, c))) << a << " + " << b << " + " << c;
                    const ModeSet rival = admitted_by(c, legal);
                    EXPECT_TRUE((rival & ~allowed) != 0 || (rival & ~admitted_by(result, legal)) == 0)
                        << a << " + " << b << " could be " << c;
                }
            }
        }
    }
}

TEST(Modes, ALockAboveConflictsWithTheIntentOfEveryRowLockThatItWouldConflictWith) {
    for (const Mode covered : modes_legal_on(ResourceType::Key)) {
        for (const Mode other : modes_legal_on(ResourceType::Key)) {
            if (published_cell(covered, other) == 'y')
                continue;
            EXPECT_EQ(published_cell(cover_for(covered), table_intent_for(other)), '-') << covered << ", " << other;
            EXPECT_EQ(published_cell(cover_for(covered), page_intent_for(other)), '-') << covered << ", " << other;
        }
    }
}

TEST(Modes, ParseEverySpelling) {
    EXPECT_EQ(parse_mode(" sch-s\t"), Mode::SchS);
    EXPECT_EQ(parse_mode("RangeIn-Null"), Mode::RangeIN);
    EXPECT_EQ(parse_mode("ranges_s"), Mode::RangeSS);
    EXPECT_EQ(parse_mode("RS-U"), Mode::RangeSU);
    EXPECT_EQ(parse_mode("NL"), Mode::Null);
    EXPECT_EQ(parse_mode("Exclusive"), Mode::X);
    for (const char* text : {"", " ", "sharred", "S X", "RangeS-X", "RangeS"})
        EXPECT_EQ(parse_mode(text), std::nullopt) << text;
}

TEST(Resources, TakeOnlyTheModesThatMakeSenseOnThem) {
    using M = Mode;
    EXPECT_EQ(modes_legal_on(ResourceType::Rid), (std::vector{M::Null, M::S, M::U, M::X}));
    EXPECT_EQ(modes_legal_on(ResourceType::Page),
              (std::vector{M::Null, M::S, M::U, M::X, M::IS, M::IU, M::IX, M::SIU, M::SIX, M::UIX}));
    EXPECT_EQ(modes_legal_on(ResourceType::Key).size(), 13U);
    EXPECT_EQ(modes_legal_on(ResourceType::Object).back(), M::BU);
}

TEST(Resources, NamesAreReadBack) {
    for (std::size_t i = 0; i < kResourceTypeCount; ++i)
        EXPECT_EQ(parse_resource_type(resource_type_name(static_cast<ResourceType>(i))), static_cast<ResourceType>(i));
    for (std::size_t i = 0; i < kOwnerCount; ++i)
        EXPECT_EQ(parse_owner(owner_name(static_cast<Owner>(i))), static_cast<Owner>(i));
    EXPECT_EQ(parse_resource_type(" allocation_unit "), ResourceType::AllocationUnit);
    EXPECT_EQ(parse_owner("sessions"), std::nullopt);
}

TEST(Resources, ASubtypeBelongsToItsType) {
    EXPECT_STREQ(subtype_name(parse_subtype(ResourceType::Metadata, "schema").value()), "SCHEMA");
    EXPECT_EQ(parse_subtype(ResourceType::Object, "SCHEMA"), std::nullopt);
    EXPECT_NE(parse_subtype(ResourceType::File, "SHRINK"), parse_subtype(ResourceType::Database, "SHRINK"));
    EXPECT_EQ(parse_subtype(ResourceType::Key, ""), kNoSubtype);
}

TEST(Resources, AHobtIdIsAPositiveBigintThatNoObjectHas) {
    for (const std::uint32_t relation : {0U, 16384U, 0xFFFFFFFFU}) {
        for (const std::uint32_t structure : {kHeapStructure, kClusteredStructure, kStructureMask}) {
            const HobtId hobt = make_hobt_id(relation, structure);
            EXPECT_GT(static_cast<std::int64_t>(hobt), 0xFFFFFFFFLL);
            EXPECT_EQ(relation_of_hobt(hobt), relation);
            EXPECT_EQ(structure_of_hobt(hobt), structure);
        }
    }
}

TEST(Resources, NeighboursSpreadOverThePartitions) {
    constexpr std::uint32_t kEach = 200;
    const std::array<LockPath (*)(std::uint32_t), 3> families = {
        [](std::uint32_t i) { return table(i); }, [](std::uint32_t i) { return page(i); },
        [](std::uint32_t i) { return key(make_rid(i / 100, i % 100)); }};
    for (const auto family : families) {
        std::array<std::uint32_t, kPartitionCount> counts{};
        for (std::uint32_t i = 0; i < kEach * kPartitionCount; ++i)
            ++counts[SharedState::partition_of(hash_of(family(i).resource))];
        EXPECT_LT(*std::max_element(counts.begin(), counts.end()), kEach * 3 / 2);
    }
}

template <unsigned Bytes, class... Values>
std::uint64_t hash_columns(Values... values) {
    KeyHasher hasher;
    (hasher.add<Bytes>(static_cast<std::uint64_t>(values)), ...);
    return hasher.hash();
}

TEST(KeyHash, IsTheCataloguedCrc) {
    KeyHasher hasher;
    for (const char digit : std::string_view("123456789"))
        hasher.add<1>(digit);
    EXPECT_EQ(hasher.crc(), 0x62EC59E3F1A4F00AU);
}

TEST(KeyHash, MatchesWhatSqlServerPrints) {
    EXPECT_EQ(hash_columns<2>(-2), 0x6b2af6208e53U);
    EXPECT_EQ(hash_columns<4>(1), 0x8194443284a0U);
    EXPECT_EQ(hash_columns<4>(-1), 0x0000ffffffffU);
    EXPECT_EQ(hash_columns<4>(2147483647), 0xc0e5328bcd82U);
    EXPECT_EQ(hash_columns<8>(1), 0x1b7fe5b8af93U);
    EXPECT_EQ(hash_columns<4>(0, 1), 0xbb0d06c12baaU);
    EXPECT_EQ(hash_columns<8>(-1), kKeyHashMask);
}

TEST(KeyHash, ANullStandsAsItsPosition) {
    KeyHasher hasher;
    hasher.add_null(1);
    hasher.add<4>(1);
    EXPECT_EQ(hasher.hash(), 0x4c2495d3accaU);
}

} // namespace
} // namespace mssql_locks::test
