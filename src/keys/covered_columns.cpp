#include "mssql_locks/keys/covered_columns.hpp"

#include "mssql_locks/backend/fence.hpp"

namespace mssql_locks {

namespace {

bool is_key_column(const IndexDefinition* index, int attribute) {
    return index != nullptr &&
           std::any_of(index->columns, index->columns + index->key_count,
                       [attribute](const KeyColumn& column) { return column.attribute == attribute; });
}

} // namespace

bool is_covered_by(const TableInfo& table, const IndexDefinition& index, const Bitmapset* columns) {
    for (int member = bms_next_member(columns, -1); member >= 0; member = bms_next_member(columns, member)) {
        const int attribute = member + FirstLowInvalidHeapAttributeNumber;
        if (attribute <= 0 ||
            !(is_key_column(&index, attribute) || bms_is_member(attribute, index.included_attributes) ||
              is_key_column(table.primary, attribute)))
            return false;
    }
    return true;
}

EntryColumns* EntryColumns::find(Relation table, Relation index, const Bitmapset* columns) {
    const int16* attributes = index->rd_index->indkey.values;
    const int16* end = attributes + IndexRelationGetNumberOfAttributes(index);
    auto* sources = allocate_array<Source>(bms_num_members(columns));
    int count = 0;
    for (int member = bms_next_member(columns, -1); member >= 0; member = bms_next_member(columns, member)) {
        const int attribute = member + FirstLowInvalidHeapAttributeNumber;
        const int16* found = attribute > 0 ? std::find(attributes, end, attribute) : end;
        const auto position = static_cast<int>(found - attributes);
        // An operator class may store another type, as that of "name" does.
        if (found == end || TupleDescAttr(RelationGetDescr(index), position)->atttypid !=
                                TupleDescAttr(RelationGetDescr(table), attribute - 1)->atttypid)
            return nullptr;
        sources[count++] = {attribute - 1, position + 1};
    }
    return make_in_context<EntryColumns>(RelationGetRelid(table), RelationGetDescr(index), sources, count);
}

} // namespace mssql_locks
