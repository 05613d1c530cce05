#include "mssql_locks/keys/key_versions.hpp"

namespace mssql_locks {

KeyVersions::KeyVersions(Relation table, Relation primary_index, RowKeys& keys)
    : index_(primary_index), keys_(keys), home_(CurrentMemoryContext), reader_(table, InvalidSnapshot),
      wanted_(MakeSingleTupleTableSlot(keys.table().descriptor, &TTSOpsBufferHeapTuple)),
      found_(MakeSingleTupleTableSlot(keys.table().descriptor, &TTSOpsBufferHeapTuple)), cursor_(index_),
      start_(index_), end_(index_) {}

bool KeyVersions::look_up(Version version, Snapshot snapshot, ContextArray<Version>* inserted) {
    const IndexDefinition& primary = *keys_.table().primary;
    bool is_in_snapshot = false;
    reader_.set_snapshot(snapshot);
    if (reader_.reread(version)) {
        KeyValues wanted;
        KeyValues found;
        reader_.store(wanted_);
        keys_.extract(primary, wanted_, wanted);
        start_.set(wanted, false);
        end_.set(wanted, true);
        bool is_dead = false;
        for (cursor_.seek(start_, &end_, false, LeafCursor::Reach::ToLimit);
             cursor_.has_entry() && !cursor_.is_past_limit(); cursor_.advance(is_dead)) {
            if (!reader_.read_entry(cursor_.tid(), version, is_dead))
                continue;
            is_in_snapshot = is_in_snapshot || version.in_snapshot;
            if (inserted == nullptr || version.in_snapshot || version.from_update || version.is_own())
                continue;
            reader_.store(found_);
            MemoryContext outer = MemoryContextSwitchTo(home_);
            if (keys_.extract(primary, found_, found) && are_equal(primary, found, wanted))
                inserted->push_back(version);
            MemoryContextSwitchTo(outer);
        }
    }
    ExecClearTuple(wanted_);
    ExecClearTuple(found_);
    reader_.release();
    return is_in_snapshot;
}

} // namespace mssql_locks
