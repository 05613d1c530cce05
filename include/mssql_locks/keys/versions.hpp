// Reads a heap's row versions as they stand now, whatever the snapshot says.
//
// The statement's snapshot still serves twice. It keeps VACUUM from removing any version that a later transaction has
// replaced, so chains of updates can be followed. And it sees one version of each row that existed when it was taken:
// a scan that starts from those meets each row once, however the row moves.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "access/visibilitymap.h"
}

namespace mssql_locks {

// Who created or removed a version.
enum class Actor : std::uint8_t {
    Nobody, // or a transaction that rolled back
    Committed,
    Pending,    // another transaction, still open
    OwnEarlier, // an earlier statement of this transaction
    OwnLater,   // this statement, which must not meet its own changes
};

struct Version {
    ItemPointerData tid;
    ItemPointerData successor; // invalid unless `removed` is by an update
    TransactionId creator;     // as stored; tells this version from a later one in the same place
    TransactionId remover;
    Actor created;
    Actor removed;
    bool in_snapshot;
    bool from_update;

    bool is_own() const { return created == Actor::OwnEarlier || created == Actor::OwnLater; }
    bool is_settled() const { return created != Actor::Pending && removed != Actor::Pending; }
};

inline bool precedes(ItemPointerData a, ItemPointerData b) {
    return ItemPointerCompare(&a, &b) < 0;
}

// Keeps a pin on the page that it read last.
class VersionReader {
public:
    VersionReader(Relation table, Snapshot snapshot) : table_(table), snapshot_(snapshot) {}

    Relation table() const { return table_; }
    Snapshot snapshot() const { return snapshot_; }

    // From now on, start from another snapshot of the statement's command. It must not be older than the statement's.
    void set_snapshot(Snapshot snapshot) {
        snapshot_ = snapshot;
        asked_about_page_ = 0;
    }

    // False if there is no tuple there.
    bool read(ItemPointerData tid, Version& version);

    // False if the version has been removed from its page.
    bool reread(Version& version);

    // Moves to the version that replaced this one; false if the row was deleted.
    bool follow(Version& version);

    // Finds where to start among the versions that an index entry points to. If none matters to this statement,
    // `is_dead` says whether none can matter to anyone.
    // A row starts from our own version if an earlier statement has made one, and a key from its oldest.
    enum class Start : std::uint8_t { OfRow, OfKey };
    bool read_entry(ItemPointerData tid, Version& version, bool& is_dead, Start start = Start::OfRow);

    // Both list the versions that a scan starts from: those in the snapshot and, with kNewer set, others' that are
    // newer. The second looks only at what some index entries point to.
    enum class Newer : std::uint8_t { None, NewRows, All };
    static constexpr OffsetNumber kNewer = 0x8000;
    int read_page(BlockNumber page, BufferAccessStrategy strategy, Newer newer, OffsetNumber* offsets);
    int read_entries(BlockNumber page, const OffsetNumber* entries, int entry_count, OffsetNumber* offsets);

    // Turns to a version in the snapshot, if no transaction has touched it. Takes no buffer lock: our pin keeps the
    // tuple in place, and a change that we miss has simply come after our look.
    bool read_untouched(BlockNumber page, OffsetNumber offset) {
        if (page != page_)
            return false;
        point_at(offset);
        return is_untouched();
    }

    // The same for what an index entry points to, which must also prove to be in the snapshot. Once we have been asked
    // about a page several times, one look at all of it serves.
    bool read_untouched_entry(const ItemPointerData& tid) {
        const OffsetNumber offset = ItemPointerGetOffsetNumberNoCheck(&tid);
        if (ItemPointerGetBlockNumberNoCheck(&tid) == page_ && asked_about_page_ >= kAsksPerLook &&
            offset < in_snapshot_.size() && in_snapshot_[offset])
            return read_untouched(page_, offset);
        return look_at_entry(tid);
    }

    // The same test, of the version read last.
    bool is_untouched() const {
        return (static_cast<volatile HeapTupleHeaderData*>(tuple_.t_data)->t_infomask & HEAP_XMAX_INVALID) != 0;
    }

    // A transaction whose FOR UPDATE or FOR SHARE lock on the version read last conflicts with `mode`, if any does.
    TransactionId find_tuple_locker(LockTupleMode mode) const;

    // Puts the version read last into a buffer slot.
    void store(TupleTableSlot* slot) const {
        HeapTuple tuple = &reinterpret_cast<BufferHeapTupleTableSlot*>(slot)->base.tupdata;
        describe(offset_, *tuple);
        ExecStoreBufferHeapTuple(tuple, slot, buffer_);
    }

    // Whether every transaction sees every version on the page, so that none is new or has been touched.
    bool is_all_visible(BlockNumber page) { return VM_ALL_VISIBLE(table_, page, &map_buffer_); }

    // A place for the pin on an index's page, so that it goes with ours.
    Buffer& index_pin() { return index_buffer_; }

    void release();

private:
    static constexpr int kAsksPerLook = 4;

    bool look_at_entry(ItemPointerData tid);
    OffsetNumber first_of_entry(OffsetNumber offset) const;
    bool find_start(OffsetNumber offset, Version& version, bool& is_dead, Start start);
    void leave_page();
    void turn_to(BlockNumber page, BufferAccessStrategy strategy = nullptr);
    bool has_tuple_at(OffsetNumber offset) const;
    Version examine();
    bool matters(const Version& version) const;

    void point_at(OffsetNumber offset) {
        offset_ = offset;
        describe(offset, tuple_);
    }

    void describe(OffsetNumber offset, HeapTupleData& tuple) const {
        ItemId item = PageGetItemId(contents_, offset);
        tuple.t_data = reinterpret_cast<HeapTupleHeader>(PageGetItem(contents_, item));
        tuple.t_len = ItemIdGetLength(item);
        tuple.t_tableOid = RelationGetRelid(table_);
        ItemPointerSet(&tuple.t_self, page_, offset);
    }

    Relation table_;
    Snapshot snapshot_;
    Buffer buffer_ = InvalidBuffer;
    Buffer map_buffer_ = InvalidBuffer;
    Buffer index_buffer_ = InvalidBuffer;
    BlockNumber page_ = InvalidBlockNumber;
    Page contents_ = nullptr;
    OffsetNumber offset_ = InvalidOffsetNumber;
    HeapTupleData tuple_{};
    int asked_about_page_ = 0;
    std::array<bool, MaxHeapTuplesPerPage + 1> in_snapshot_{};
};

} // namespace mssql_locks
