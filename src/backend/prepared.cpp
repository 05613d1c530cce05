#include "mssql_locks/backend/prepared.hpp"

#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/backend/lock_errors.hpp"
#include "mssql_locks/backend/prepared_store.hpp"
#include "mssql_locks/backend/role_quota.hpp"

extern "C" {
#include "access/twophase.h"
}

namespace mssql_locks {

namespace {

// One for each of PostgreSQL's stand-ins. Its latch is held to change it or its space, and comes before the core's.
struct Place {
    LWLock latch;
    std::atomic<TransactionId> xid; // invalid while the space is empty and awaits nothing
    std::atomic<Oid> awaits;        // the database in which its locks are stored, until they are back
};

struct Census {
    LWLock latch;
    std::atomic<bool> is_taken;
};

Census* census = nullptr;
Place* places = nullptr;

bool is_restored = false;

// The transaction that has set its locks aside.
TransactionId preparing = InvalidTransactionId;
std::size_t locks_set_aside = 0;

std::size_t region_size() {
    return sizeof(Census) + max_prepared_xacts * sizeof(Place);
}

void attach_region(void* memory, bool is_new) {
    census = static_cast<Census*>(memory);
    places = static_cast<Place*>(static_cast<void*>(census + 1));
    if (!is_new)
        return;
    initialize_latch((new (census) Census{})->latch);
    for (int i = 0; i < max_prepared_xacts; ++i)
        initialize_latch((new (&places[i]) Place{})->latch);
}

SpaceId first_space() {
    return static_cast<SpaceId>(compat::proc_number(PreparedXactProcs));
}

OrphanedSpace<PostgresPlatform> space_at(const Place& place, Session& agent) {
    return {agent.locker.table(), static_cast<SpaceId>(first_space() + (&place - places))};
}

// PostgreSQL frees a transaction's lock on itself once its outcome and its changes to the catalogs are plain to all.
bool has_ended(TransactionId xid) {
    LOCKTAG tag;
    SET_LOCKTAG_TRANSACTION(tag, xid);
    if (TransactionIdIsCurrentTransactionId(xid) || LockAcquire(&tag, ShareLock, false, true) == LOCKACQUIRE_NOT_AVAIL)
        return false;
    LockRelease(&tag, ShareLock, false);
    return true;
}

// The first to come here after recovery notes who is prepared. Nobody prepares with locks of ours before that, so a
// stand-in that is changing under our eyes has none stored.
void take_census() {
    if (census->is_taken)
        return;
    LWLockAcquire(&census->latch, LW_EXCLUSIVE);
    for (int i = 0; i < max_prepared_xacts && !census->is_taken; ++i) {
        const volatile PGPROC& stand_in = PreparedXactProcs[i];
        if (const TransactionId xid = stand_in.xid; TransactionIdIsValid(xid)) {
            places[i].awaits = stand_in.databaseId;
            places[i].xid = xid;
        }
    }
    census->is_taken = true;
    LWLockRelease(&census->latch);
}

// As in SQL Server, the locks that guard changes outlast a restart, and those of reads do not.
Mode stored_part_of(Mode mode) {
    if (strength_of(mode) != Strength::Exclusive)
        return Mode::Null;
    return parts_of(mode).intent == Strength::Exclusive ? Mode::IX : mode;
}

void store_locks(Session& self) {
    const SharedState& shared = shared_state();
    PreparedLockWriter writer;
    self.locker.for_each_transaction_lock([&](const HeldLock& lock) {
        if (const Mode mode = stored_part_of(lock.mode); mode != Mode::Null) {
            Label label;
            shared.copy_label(shared.slots[lock.shared.head].head, label);
            writer.add({lock.resource, mode, label.view()});
        }
    });
    writer.finish();
}

// PostgreSQL refuses the same of its own locks.
void refuse_rivals(Session& self) {
    const HeldLock* rival = self.locker.find_rival_of_transaction();
    if (rival == nullptr)
        return;
    Label label;
    shared_state().copy_label(shared_state().slots[rival->shared.head].head, label);
    ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
            errmsg("cannot PREPARE while the session and the transaction hold conflicting locks on %s",
                   resource_phrase(rival->resource, label.view(), may_describe_key(rival->resource))),
            errhint("Release the lock of the owner %s first.", owner_name(rival->owner)));
}

// X on each table in place of all that lies below it.
ContextArray<StoredLock> escalated(const ContextArray<StoredLock>& locks) {
    ContextArray<StoredLock> fewer;
    for (StoredLock lock : locks) {
        if (lock.resource.type == ResourceType::Object && lock.mode == Mode::IX)
            lock.mode = Mode::X;
        if (!belongs_to_hobt(lock.resource.type) || lock.resource.subtype != kNoSubtype)
            fewer.push_back(lock);
    }
    return fewer;
}

// False if there is no room. The transaction may have ended meanwhile, or another session have been quicker.
bool put_back(TransactionId xid, const ContextArray<StoredLock>& locks, bool& is_our_doing) {
    Session& self = session();
    Place* place = std::find_if(places, places + max_prepared_xacts, [xid](const Place& it) { return it.xid == xid; });
    if (place == places + max_prepared_xacts)
        return true;
    LWLockAcquire(&place->latch, LW_EXCLUSIVE);
    is_our_doing = place->xid == xid && OidIsValid(place->awaits);
    const bool fits = !is_our_doing || space_at(*place, self).restore(locks.begin(), locks.size());
    if (is_our_doing && fits) {
        place->awaits = InvalidOid;
        claim_for_prepared(place - places, PreparedXactProcs[place - places].roleId, locks.size());
    }
    LWLockRelease(&place->latch);
    return fits;
}

// With the list that they need, they must leave an eighth of the table for the work that goes on beside them.
bool leaves_room(std::size_t count) {
    const IndexPool& pool = shared_state().slot_pool;
    return count + count / 3 + pool.capacity() / 8 <= pool.available();
}

bool restore_transaction(const StoredTransaction& stored, int severity) {
    const char* const hint_to_end = "Commit or roll back the transaction, which pg_prepared_xacts lists";
    if (!stored.is_readable) {
        ereport(severity, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
                errmsg("cannot read the locks of prepared transaction %u", stored.xid),
                errdetail("They are damaged, or a later version of mssql_locks has stored them."),
                errhint("%s.", hint_to_end));
        return false;
    }
    const ContextArray<StoredLock> fewer = escalated(stored.locks);
    bool is_our_doing = false;
    if ((fewer.size() == stored.locks.size() || leaves_room(stored.locks.size())) &&
        put_back(stored.xid, stored.locks, is_our_doing))
        return true;
    const bool fits = put_back(stored.xid, fewer, is_our_doing);
    if (is_our_doing)
        ereport(fits ? WARNING : severity, errcode(ERRCODE_OUT_OF_MEMORY),
                errmsg("the lock table is too small for the %zu locks of prepared transaction %u", stored.locks.size(),
                       stored.xid),
                fits ? errdetail("It holds X on each table that it has changed instead.")
                     : errdetail("No lock is granted in this database until they are back."),
                errhint("%s, or increase mssql_locks.max_locks.", hint_to_end));
    return fits;
}

} // namespace

const SharedRegion kPreparedRegion{"mssql_locks prepared transactions", region_size, attach_region};

TransactionId transaction_of_prepared(SpaceId space) {
    return places[space - first_space()].xid;
}

// Without max_prepared_transactions, PostgreSQL is about to refuse.
void begin_preparing() {
    Session& self = session();
    if (max_prepared_xacts == 0 || !self.locker.holds_any(Owner::Transaction))
        return;
    restore_prepared_locks();
    refuse_rivals(self);
    store_locks(self);
    locks_set_aside = 0;
    self.locker.for_each_transaction_lock([](const HeldLock& /*lock*/) { ++locks_set_aside; });
    if (!self.locker.set_aside())
        raise_no_room(Outcome::TableFull);
    preparing = GetTopTransactionId();
}

// PostgreSQL lets nobody finish the transaction until after this.
void finish_preparing() {
    const TransactionId xid = GetTopTransactionIdIfAny();
    if (std::exchange(preparing, InvalidTransactionId) != xid)
        return;
    Place& place = places[TwoPhaseGetDummyProc(xid, false) - PreparedXactProcs];
    OrphanedSpace<PostgresPlatform> space = space_at(place, *attached_session);
    LWLockAcquire(&place.latch, LW_EXCLUSIVE);
    // The stand-in's last transaction has ended, but whoever ended it may not have come here yet.
    space.release_all();
    place.awaits = InvalidOid;
    place.xid = xid;
    space.adopt();
    claim_for_prepared(&place - places, GetSessionUserId(), locks_set_aside);
    LWLockRelease(&place.latch);
}

// The xid is cleared last, so whoever finds it cleared knows that the locks have gone.
void release_finished_transactions() {
    for (Place* place = places; place != places + max_prepared_xacts; ++place) {
        const TransactionId xid = place->xid;
        if (!TransactionIdIsValid(xid) || !has_ended(xid))
            continue;
        Session& self = session();
        LWLockAcquire(&place->latch, LW_EXCLUSIVE);
        if (place->xid == xid) {
            space_at(*place, self).release_all();
            claim_for_prepared(place - places, InvalidOid, 0);
            place->awaits = InvalidOid;
            place->xid = InvalidTransactionId;
        }
        LWLockRelease(&place->latch);
    }
}

bool restore_prepared_locks(int severity) {
    if (likely(is_restored) || max_prepared_xacts == 0)
        return true;
    if (RecoveryInProgress())
        return false;
    take_census();
    // One that ends after this finds itself in the census.
    release_finished_transactions();

    MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks restore", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(scratch);
    ContextArray<StoredTransaction> awaited;
    for (const Place* place = places; place != places + max_prepared_xacts; ++place) {
        if (place->awaits == MyDatabaseId)
            awaited.push_back({place->xid, {}});
    }
    if (!awaited.empty())
        read_stored_locks(awaited);
    // The small ones first, so that as few as possible need their tables.
    std::sort(awaited.begin(), awaited.end(),
              [](const auto& a, const auto& b) { return a.locks.size() < b.locks.size(); });
    is_restored = std::all_of(awaited.begin(), awaited.end(),
                              [severity](const auto& stored) { return restore_transaction(stored, severity); });
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(scratch);
    return is_restored;
}

} // namespace mssql_locks
