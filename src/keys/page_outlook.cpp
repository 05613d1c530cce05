#include "mssql_locks/keys/page_outlook.hpp"

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

PageOutlook::PageOutlook(RowKeys& keys, const Mode& mode)
    : keys_(keys), mode_(mode), shared_(shared_state()),
      announcements_(announcements_of(shared_, unchanged_rows_topic(page_id(keys.table().row_hobt, 0)))) {}

PageOutlook::State PageOutlook::inspect(HobtId hobt) const {
    const ResourceId page = page_id(hobt, page_);
    if (!is_held_against(page, mode_))
        return State::Clean;
    return would_grant(page, page_intent_for(mode_)) ? State::HeldBelow : State::Closed;
}

// Those who wait count too: a request would queue behind them.
bool PageOutlook::is_free(const ResourceId& resource) const {
    return shared_.is_surely_unheld(resource) || would_grant(resource, mode_);
}

bool PageOutlook::is_row_free(TupleTableSlot* row) {
    const State state = of_rows();
    if (state != State::HeldBelow)
        return state == State::Clean;
    keys_.reset();
    return is_free(keys_.row_path(row).resource);
}

bool PageOutlook::is_entry_free(const IndexDefinition& index, TupleTableSlot* row) {
    if (index.is_primary)
        return is_row_free(row);
    const State state = of_entries(index);
    // An index that allows no row locks has the page for a lock. A user's function is not run for a mere question.
    if (state != State::HeldBelow || !index.allows.rows || index.has_user_expressions)
        return state == State::Clean;
    keys_.reset();
    KeyValues key;
    if (!keys_.extract(index, row, key))
        return false;
    const EntryName name = keys_.entry_name(index, key.values.data(), key.nulls.data(), row);
    return is_free(keys_.table().key_path(index, name.identity).resource);
}

} // namespace mssql_locks
