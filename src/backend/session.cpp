#include "mssql_locks/backend/session.hpp"

#include "mssql_locks/backend/bound_sessions.hpp"
#include "mssql_locks/backend/counters.hpp"
#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/prepared.hpp"
#include "mssql_locks/backend/role_quota.hpp"
#include "mssql_locks/backend/workers.hpp"

namespace mssql_locks {

Session* attached_session = nullptr;

namespace {

struct Savepoint {
    SubTransactionId id;
    Moment moment;
    Savepoint* outer;
};

// In TopTransactionContext.
Savepoint* innermost_savepoint = nullptr;

// The subtransactions that were open when the session attached have no Savepoint, and stand for moment 0.
SubTransactionId attached_within = InvalidSubTransactionId;

void end_transaction(Session& self) {
    self.locker.end_transaction();
    if (!self.locker.table().is_guest()) {
        forget_workers();
        self.locker.end_space();
        leave_bond();
    }
    innermost_savepoint = nullptr;
    attached_within = InvalidSubTransactionId;
}

// Runs after PostgreSQL's own exit callback has aborted any open transaction, and before the PGPROC is given up.
void detach_session(int /*code*/, Datum /*argument*/) {
    end_transaction(*attached_session);
    attached_session->locker.release_session_locks();
    publish_holdings();
    attached_session->locker.table().return_cached_slots();
    attached_session->locker.table().move_to(attached_session->locker.table().session());
    attached_session = nullptr;
}

Moment pop_savepoint(SubTransactionId id) {
    Savepoint* savepoint = innermost_savepoint;
    // Any other that is missing failed to start, so nothing has been locked since.
    if (savepoint == nullptr || savepoint->id != id)
        return id <= attached_within ? 0 : attached_session->locker.now();
    const Moment moment = savepoint->moment;
    innermost_savepoint = savepoint->outer;
    pfree(savepoint);
    return moment;
}

} // namespace

Session& attach_session() {
    SharedState& shared = shared_state();
    const auto id = static_cast<SessionId>(compat::proc_number(MyProc));
    Session* self = fenced([&] { return new (allocate_for_core(sizeof(Session))) Session(shared, id); });
    on_shmem_exit(detach_session, 0);
    attached_session = self;
    self->locker.table().move_to(own_space());
    attached_within = GetCurrentSubTransactionId();
    return *self;
}

void follow_transaction(XactEvent event) {
    if (attached_session == nullptr)
        return;
    switch (event) {
    case XACT_EVENT_PRE_PREPARE:
        begin_preparing();
        break;
    case XACT_EVENT_PREPARE:
        finish_preparing();
        end_transaction(*attached_session);
        break;
    case XACT_EVENT_PARALLEL_PRE_COMMIT:
        bequeath_to_leader();
        break;
    // By now the transaction has left the proc array, so whoever is granted a lock sees how it ended.
    case XACT_EVENT_COMMIT:
    case XACT_EVENT_ABORT:
    case XACT_EVENT_PARALLEL_COMMIT:
    case XACT_EVENT_PARALLEL_ABORT:
        end_transaction(*attached_session);
        break;
    default:
        break;
    }
}

void follow_subtransaction(SubXactEvent event, SubTransactionId id) {
    if (attached_session == nullptr)
        return;
    if (event == SUBXACT_EVENT_START_SUB) {
        void* memory = MemoryContextAlloc(TopTransactionContext, sizeof(Savepoint));
        innermost_savepoint = new (memory) Savepoint{id, attached_session->locker.now(), innermost_savepoint};
    } else if (event == SUBXACT_EVENT_COMMIT_SUB) {
        pop_savepoint(id);
    } else if (event == SUBXACT_EVENT_ABORT_SUB) {
        forget_workers();
        attached_session->locker.roll_back_to(pop_savepoint(id));
    }
    attached_session->locker.set_savepoint(innermost_savepoint != nullptr ? innermost_savepoint->moment : 0);
}

void publish_holdings() {
    if (attached_session == nullptr)
        return;
    settle_claim(*attached_session);
    publish_index_usage();
}

void discard_session_locks() {
    if (attached_session == nullptr)
        return;
    attached_session->locker.release_session_locks();
    attached_session->holds_database = false;
}

} // namespace mssql_locks
