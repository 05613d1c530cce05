// Tells whether locks on the rows of one page, or on their entries in one index, would be granted. It takes none.
//
// Whoever holds or awaits a row holds an intent lock on its page, and an entry has its index's page of that number
// above it. Each page is asked about once, and a name is worked out only below one that is held.
#pragma once

#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/keys/row_keys.hpp"

namespace mssql_locks {

class PageOutlook {
public:
    enum class State : std::uint8_t {
        Unasked,
        Clean,     // nobody else holds what would conflict with a lock below it
        HeldBelow, // somebody may, but the page's intent lock would be granted
        Closed,    // the locks must be taken
    };

    // `mode` is that of the locks, and may change until the first page.
    PageOutlook(RowKeys& keys, const Mode& mode);

    BlockNumber page() const { return page_; }

    void turn_to(BlockNumber page, State state) {
        page_ = page;
        rows_ = entries_ = state;
    }

    void close() { turn_to(page_, State::Closed); }
    void leave() { turn_to(InvalidBlockNumber, State::Closed); }

    // Whether whoever keeps a reader from a row of the table, on any page, has changed that row.
    bool are_only_changes_locked() const { return announcements_ == 0; }

    bool may_entries_change(const IndexDefinition& index) const {
        return index.key_count == 1 || announcements_of(shared_, changed_entries_topic(index.topic)) != 0;
    }

    // As far as it has been asked.
    bool is_clean() const { return rows_ == State::Clean; }

    State of_rows() { return recall(rows_, keys_.table().row_hobt); }
    State of_entries(const IndexDefinition& index) {
        return index.is_primary ? of_rows() : recall(entries_, index.hobt);
    }

    // The row is on the page.
    bool is_row_free(TupleTableSlot* row);
    bool is_entry_free(const IndexDefinition& index, TupleTableSlot* row);

    // Asks for the memory that a question about another page will read.
    void expect(BlockNumber page) const {
        __builtin_prefetch(&shared_.bucket_of(hash_of(page_id(keys_.table().row_hobt, page))));
    }

private:
    static ResourceId page_id(HobtId hobt, BlockNumber page) { return {hobt, page, MyDatabaseId, ResourceType::Page}; }

    State recall(State& state, HobtId hobt) const {
        if (state == State::Unasked)
            state = likely(shared_.is_surely_unheld(page_id(hobt, page_))) ? State::Clean : inspect(hobt);
        return state;
    }

    State inspect(HobtId hobt) const;
    bool is_free(const ResourceId& resource) const;

    RowKeys& keys_;
    const Mode& mode_;
    const SharedState& shared_;
    const std::atomic<std::uint32_t>& announcements_;
    BlockNumber page_ = InvalidBlockNumber;
    State rows_ = State::Closed;
    State entries_ = State::Closed;
};

} // namespace mssql_locks
