// The insert protocol: RangeI-N on the next key for an instant, then X on the new one.
#pragma once

#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/keys/leaf_cursor.hpp"
#include "mssql_locks/keys/versions.hpp"

namespace mssql_locks {

struct NewKey {
    Relation index;
    const IndexDefinition& definition;
    const Datum* values;
    const bool* nulls;
    EntryName name;
    BlockNumber page;  // of its row, if it has one
    bool needs_lock;   // false where a page or XACT lock stands for it after done()
    Lifetime lifetime; // of that lock
};

// Lives, with what it allocates, in the memory context in which it is made.
class GapTester {
public:
    GapTester(Relation table, RowKeys& keys, ReferenceId reference, int timeout)
        : table_(table), keys_(keys), reference_(reference), timeout_(timeout), home_(CurrentMemoryContext) {}

    // Waits until the key may be inserted, locks it and returns its mode. The caller adds the entry, without waiting
    // for any lock or transaction, and calls end_admission(). Then it may check for duplicates, and calls done().
    Mode admit(const NewKey& key);
    static void end_admission();
    void done();

    // Waits for whoever guards the gap of a key whose entry has been added. A reader that comes later sees the entry.
    void await_readers(const NewKey& key);

private:
    struct Verdict {
        std::optional<LockRequest> blocked_at;
        bool splits_own_range = false;
    };

    struct Search;

    std::optional<LockRequest> find_unlocked_twin(const NewKey& key) const;
    std::optional<LockRequest> try_to_lock(const NewKey& key, bool splits_own_range, Mode& granted);
    Verdict test_gap(const NewKey& key, bool has_entry = false);
    bool test_group(Search& search, bool is_own_value);
    void test_names(Search& search, const KeyValues& value, Version version);
    void test_key(Search& search, std::uint64_t identity, Mode mode);

    Relation table_;
    RowKeys& keys_;
    ReferenceId reference_;
    int timeout_;
    MemoryContext home_;
    MemoryContext scratch_ = nullptr;
    PinId pin_ = kNoPin; // what we last waited for, so that we keep our turn; or the key's brief lock
};

} // namespace mssql_locks
