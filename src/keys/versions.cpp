#include "mssql_locks/keys/versions.hpp"

extern "C" {
#include "access/multixact.h"
}

namespace mssql_locks {

namespace {

// In this order: a transaction is marked committed before it leaves the proc array.
Actor outcome_of(TransactionId transaction) {
    if (TransactionIdIsInProgress(transaction))
        return Actor::Pending;
    return TransactionIdDidCommit(transaction) ? Actor::Committed : Actor::Nobody;
}

Actor own_statement(CommandId command, Snapshot snapshot) {
    return command < snapshot->curcid ? Actor::OwnEarlier : Actor::OwnLater;
}

Actor creator_of(HeapTupleHeader header, Snapshot snapshot) {
    if (HeapTupleHeaderXminCommitted(header))
        return Actor::Committed;
    const TransactionId creator = HeapTupleHeaderGetRawXmin(header);
    if (HeapTupleHeaderXminInvalid(header) || !TransactionIdIsValid(creator))
        return Actor::Nobody;
    if (TransactionIdIsCurrentTransactionId(creator))
        return own_statement(HeapTupleHeaderGetCmin(header), snapshot);
    return outcome_of(creator);
}

Actor remover_of(HeapTupleHeader header, TransactionId remover, Snapshot snapshot) {
    if ((header->t_infomask & (HEAP_XMAX_COMMITTED | HEAP_XMAX_IS_MULTI)) == HEAP_XMAX_COMMITTED)
        return Actor::Committed;
    if (TransactionIdIsCurrentTransactionId(remover))
        return own_statement(HeapTupleHeaderGetCmax(header), snapshot);
    return outcome_of(remover);
}

MultiXactStatus status_of_sole_locker(const HeapTupleHeaderData& header) {
    if (HEAP_XMAX_IS_KEYSHR_LOCKED(header.t_infomask))
        return MultiXactStatusForKeyShare;
    if (HEAP_XMAX_IS_SHR_LOCKED(header.t_infomask))
        return MultiXactStatusForShare;
    return (header.t_infomask2 & HEAP_KEYS_UPDATED) != 0 ? MultiXactStatusForUpdate : MultiXactStatusForNoKeyUpdate;
}

// Both enumerations rank the four strengths from 0, and two conflict if their ranks add up to the highest.
bool is_in_the_way(const MultiXactMember& locker, LockTupleMode mode) {
    return !ISUPDATE_from_mxstatus(locker.status) && int{locker.status} + int{mode} >= LockTupleExclusive &&
           !TransactionIdIsCurrentTransactionId(locker.xid) && TransactionIdIsInProgress(locker.xid);
}

// By a HOT update, as far as the hint bits tell.
bool was_replaced_before(HeapTupleHeader header, Snapshot snapshot) {
    return (header->t_infomask & (HEAP_XMAX_COMMITTED | HEAP_XMAX_IS_MULTI)) == HEAP_XMAX_COMMITTED &&
           HeapTupleHeaderIsHotUpdated(header) &&
           NormalTransactionIdPrecedes(HeapTupleHeaderGetRawXmax(header), snapshot->xmin);
}

} // namespace

void VersionReader::release() {
    leave_page();
    for (Buffer* other : {&map_buffer_, &index_buffer_}) {
        if (BufferIsValid(*other))
            ReleaseBuffer(std::exchange(*other, InvalidBuffer));
    }
}

void VersionReader::leave_page() {
    if (BufferIsValid(buffer_))
        ReleaseBuffer(buffer_);
    buffer_ = InvalidBuffer;
    page_ = InvalidBlockNumber;
    asked_about_page_ = 0;
}

// The oldest version that an entry still leads to, or else InvalidOffsetNumber. The caller holds the buffer lock.
OffsetNumber VersionReader::first_of_entry(OffsetNumber offset) const {
    if (offset > PageGetMaxOffsetNumber(contents_))
        return InvalidOffsetNumber;
    ItemId item = PageGetItemId(contents_, offset);
    if (ItemIdIsRedirected(item))
        return ItemIdGetRedirect(item);
    // The place of an entry that VACUUM has taken may have gone to another row's update.
    const bool is_root = ItemIdIsNormal(item) &&
                         !HeapTupleHeaderIsHeapOnly(reinterpret_cast<HeapTupleHeader>(PageGetItem(contents_, item)));
    return is_root ? offset : InvalidOffsetNumber;
}

bool VersionReader::look_at_entry(ItemPointerData tid) {
    turn_to(ItemPointerGetBlockNumberNoCheck(&tid));
    if (++asked_about_page_ == kAsksPerLook) {
        std::array<OffsetNumber, MaxHeapTuplesPerPage> offsets; // NOLINT(cppcoreguidelines-pro-type-member-init)
        in_snapshot_.fill(false);
        for (int i = read_page(page_, nullptr, Newer::None, offsets.data()); i-- > 0;)
            in_snapshot_[offsets[i]] = true;
    }
    LockBuffer(buffer_, BUFFER_LOCK_SHARE);
    const OffsetNumber offset = first_of_entry(ItemPointerGetOffsetNumberNoCheck(&tid));
    bool is_found = has_tuple_at(offset);
    if (is_found) {
        point_at(offset);
        is_found = is_untouched() && HeapTupleSatisfiesVisibility(&tuple_, snapshot_, buffer_);
    }
    LockBuffer(buffer_, BUFFER_LOCK_UNLOCK);
    return is_found;
}

void VersionReader::turn_to(BlockNumber page, BufferAccessStrategy strategy) {
    if (page == page_)
        return;
    leave_page();
    buffer_ = ReadBufferExtended(table_, MAIN_FORKNUM, page, RBM_NORMAL, strategy);
    page_ = page;
    contents_ = BufferGetPage(buffer_);
    heap_page_prune_opt(table_, buffer_);
}

bool VersionReader::has_tuple_at(OffsetNumber offset) const {
    // NOLINTNEXTLINE(clang-analyzer-core.NullDereference): nobody turns to the invalid page, which has no contents
    return offset >= FirstOffsetNumber && offset <= PageGetMaxOffsetNumber(contents_) &&
           ItemIdIsNormal(PageGetItemId(contents_, offset));
}

// The caller holds the buffer lock.
Version VersionReader::examine() {
    HeapTupleHeader header = tuple_.t_data;
    Version version{};
    version.tid = tuple_.t_self;
    // First, because it sets the hint bits that the rest reads.
    version.in_snapshot = HeapTupleSatisfiesVisibility(&tuple_, snapshot_, buffer_);
    version.from_update = (header->t_infomask & HEAP_UPDATED) != 0;
    version.creator = HeapTupleHeaderGetRawXmin(header);
    version.created = creator_of(header, snapshot_);
    if (version.created == Actor::Nobody || (header->t_infomask & HEAP_XMAX_INVALID) != 0 ||
        HEAP_XMAX_IS_LOCKED_ONLY(header->t_infomask))
        return version;

    version.remover = HeapTupleHeaderGetUpdateXid(header);
    if (TransactionIdIsValid(version.remover))
        version.removed = remover_of(header, version.remover, snapshot_);
    if (version.removed != Actor::Nobody && !HeapTupleHeaderIndicatesMovedPartitions(header) &&
        !ItemPointerEquals(&header->t_ctid, &tuple_.t_self))
        version.successor = header->t_ctid;
    return version;
}

bool VersionReader::matters(const Version& version) const {
    return version.created != Actor::Nobody && (version.in_snapshot || version.removed != Actor::Committed ||
                                                XidInMVCCSnapshot(version.remover, snapshot_));
}

bool VersionReader::read(ItemPointerData tid, Version& version) {
    turn_to(ItemPointerGetBlockNumber(&tid));
    LockBuffer(buffer_, BUFFER_LOCK_SHARE);
    const bool exists = has_tuple_at(ItemPointerGetOffsetNumber(&tid));
    if (exists) {
        point_at(ItemPointerGetOffsetNumber(&tid));
        version = examine();
    }
    LockBuffer(buffer_, BUFFER_LOCK_UNLOCK);
    return exists;
}

bool VersionReader::reread(Version& version) {
    const TransactionId creator = version.creator;
    return read(version.tid, version) && version.creator == creator;
}

bool VersionReader::follow(Version& version) {
    const TransactionId remover = version.remover;
    CHECK_FOR_INTERRUPTS();
    return ItemPointerIsValid(&version.successor) && read(version.successor, version) && version.creator == remover;
}

TransactionId VersionReader::find_tuple_locker(LockTupleMode mode) const {
    LockBuffer(buffer_, BUFFER_LOCK_SHARE);
    const HeapTupleHeaderData header = *tuple_.t_data;
    LockBuffer(buffer_, BUFFER_LOCK_UNLOCK);
    const TransactionId xmax = HeapTupleHeaderGetRawXmax(&header);
    if ((header.t_infomask & HEAP_XMAX_INVALID) != 0 || !HEAP_XMAX_IS_LOCKED_ONLY(header.t_infomask))
        return InvalidTransactionId;
    if ((header.t_infomask & HEAP_XMAX_IS_MULTI) == 0)
        return is_in_the_way({xmax, status_of_sole_locker(header)}, mode) ? xmax : InvalidTransactionId;

    MultiXactMember* lockers = nullptr;
    const int count = GetMultiXactIdMembers(xmax, &lockers, HEAP_LOCKED_UPGRADED(header.t_infomask), true);
    TransactionId found = InvalidTransactionId;
    for (int i = 0; i < count; ++i)
        found = is_in_the_way(lockers[i], mode) ? lockers[i].xid : found;
    if (count > 0)
        pfree(lockers);
    return found;
}

// An entry stands for a chain of heap-only versions. The first that matters leads to the rest, unless an earlier
// statement of ours has replaced one: then ours is in the snapshot, and is where the row starts.
bool VersionReader::find_start(OffsetNumber offset, Version& version, bool& is_dead, Start start) {
    offset = first_of_entry(offset);
    bool found = false;
    is_dead = true;
    for (TransactionId link = InvalidTransactionId; has_tuple_at(offset);) {
        point_at(offset);
        if (TransactionIdIsValid(link) && HeapTupleHeaderGetRawXmin(tuple_.t_data) != link)
            break;
        // It matters to no scan of ours, and is dead if its successor is.
        if (was_replaced_before(tuple_.t_data, snapshot_)) {
            link = HeapTupleHeaderGetRawXmax(tuple_.t_data);
            offset = ItemPointerGetOffsetNumber(&tuple_.t_data->t_ctid);
            continue;
        }
        const Version member = examine();
        if (matters(member) && (!found || (start == Start::OfRow && member.created == Actor::OwnEarlier))) {
            version = member;
            found = true;
        }
        is_dead = is_dead && !found && HeapTupleIsSurelyDead(&tuple_, GlobalVisTestFor(table_));
        if (!HeapTupleIsHotUpdated(&tuple_) || !TransactionIdIsValid(member.remover))
            break;
        link = member.remover;
        offset = ItemPointerGetOffsetNumber(&tuple_.t_data->t_ctid);
    }
    if (found)
        point_at(ItemPointerGetOffsetNumber(&version.tid));
    return found;
}

bool VersionReader::read_entry(ItemPointerData tid, Version& version, bool& is_dead, Start start) {
    turn_to(ItemPointerGetBlockNumber(&tid));
    LockBuffer(buffer_, BUFFER_LOCK_SHARE);
    const bool found = find_start(ItemPointerGetOffsetNumber(&tid), version, is_dead, start);
    LockBuffer(buffer_, BUFFER_LOCK_UNLOCK);
    return found;
}

int VersionReader::read_entries(BlockNumber page, const OffsetNumber* entries, int entry_count, OffsetNumber* offsets) {
    turn_to(page);
    LockBuffer(buffer_, BUFFER_LOCK_SHARE);
    const bool all_visible = PageIsAllVisible(contents_) && !snapshot_->takenDuringRecovery;
    int count = 0;
    for (const OffsetNumber* entry = entries; entry != entries + entry_count; ++entry) {
        Version version;
        bool is_dead = false;
        if (all_visible) {
            if (const OffsetNumber offset = first_of_entry(*entry); has_tuple_at(offset))
                offsets[count++] = offset;
        } else if (find_start(*entry, version, is_dead, Start::OfRow) && (version.in_snapshot || !version.is_own())) {
            offsets[count++] = offset_ | (version.in_snapshot ? 0 : kNewer);
        }
    }
    LockBuffer(buffer_, BUFFER_LOCK_UNLOCK);
    return count;
}

int VersionReader::read_page(BlockNumber page, BufferAccessStrategy strategy, Newer newer, OffsetNumber* offsets) {
    turn_to(page, strategy);
    LockBuffer(buffer_, BUFFER_LOCK_SHARE);
    const bool all_visible = PageIsAllVisible(contents_) && !snapshot_->takenDuringRecovery;
    int count = 0;
    for (OffsetNumber offset = FirstOffsetNumber, last = PageGetMaxOffsetNumber(contents_); offset <= last; ++offset) {
        if (!ItemIdIsNormal(PageGetItemId(contents_, offset)))
            continue;
        if (all_visible)
            __builtin_prefetch(PageGetItem(contents_, PageGetItemId(contents_, offset)));
        else
            point_at(offset);
        if (all_visible || HeapTupleSatisfiesVisibility(&tuple_, snapshot_, buffer_)) {
            offsets[count++] = offset;
        } else if (newer == Newer::All ||
                   (newer == Newer::NewRows && (tuple_.t_data->t_infomask & HEAP_UPDATED) == 0)) {
            const Version version = examine();
            if (!version.is_own() && version.removed != Actor::OwnEarlier && matters(version))
                offsets[count++] = offset | kNewer;
        }
    }
    LockBuffer(buffer_, BUFFER_LOCK_UNLOCK);
    return count;
}

} // namespace mssql_locks
