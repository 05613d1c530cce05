#include "mssql_locks/backend/workers.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/lock_errors.hpp"
#include "mssql_locks/backend/role_quota.hpp"
#include "mssql_locks/backend/waiting.hpp"

#include <memory>

namespace mssql_locks {

namespace {

// One for each space. A leader writes its own only while it has no workers, so there is no latch.
Briefing* briefings = nullptr;

std::size_t region_size() {
    return MaxBackends * sizeof(Briefing);
}

void attach_region(void* memory, bool is_new) {
    briefings = static_cast<Briefing*>(memory);
    if (is_new)
        std::uninitialized_value_construct_n(briefings, MaxBackends);
}

// From PostgreSQL 17 on, subtransactions can come and go while workers run. The workers' locks are not theirs.
bool is_between_parallel_plans() {
    return !IsInParallelMode() && !IsParallelWorker();
}

// The locks have been counted against the role's quota, so they only change hands there.
void inherit(Session& self) {
    drop_claim_for_heir(self);
    if (const Outcome outcome = fenced([&] { return self.locker.inherit(); }); outcome != Outcome::Granted)
        raise_no_room(outcome);
    settle_claim(self);
}

} // namespace

const SharedRegion kBriefingRegion{"mssql_locks briefings", region_size, attach_region};

void brief_workers(bool wrote_past_snapshot) {
    if (!is_between_parallel_plans())
        return;
    // This also attaches the session, which an abort could not do, and which freeing a lock needs.
    const SpaceId space = session().locker.table().space();
    briefings[space] = {true, XactReadOnly, wrote_past_snapshot, current_stake().work};
}

// The plan has been shut down, which waits until every worker has exited.
void inherit_from_workers() {
    if (!is_between_parallel_plans())
        return;
    Session& self = session();
    briefings[self.locker.table().space()].has_heir = false;
    inherit(self);
}

const Briefing* leaders_briefing() {
    return IsParallelWorker() && briefings[own_space()].has_heir ? &briefings[own_space()] : nullptr;
}

// An error here reaches the leader, which waits for each worker's commit before it ends the statement.
void bequeath_to_leader() {
    if (leaders_briefing() == nullptr)
        return;
    Session& self = session();
    if (self.locker.holds_any(Owner::Transaction))
        inherit(self);
    const std::uint32_t held = self.locker.shared_count();
    const bool leaves_any = self.locker.holds_any(Owner::Transaction);
    if (const Outcome outcome = fenced([&] { return self.locker.bequeath(); }); outcome != Outcome::Granted)
        raise_no_room(outcome);
    claim_for_heir(self, leaves_any ? held : 0);
}

// PostgreSQL ends the workers and waits for their exit before it tells of an abort, so nothing is left after this.
void forget_workers() {
    Briefing& briefing = briefings[attached_session->locker.table().space()];
    if (likely(!briefing.has_heir) || !is_between_parallel_plans())
        return;
    briefing.has_heir = false;
    attached_session->locker.forfeit_bequests();
    drop_claim_for_heir(*attached_session);
}

// A leader's PGPROC is not reused while its lock group has members.
SpaceId own_space() {
    return static_cast<SpaceId>(compat::proc_number(is_parallel_worker(MyProc) ? MyProc->lockGroupLeader : MyProc));
}

int own_session_pid() {
    return proc_of(own_space())->pid;
}

void refuse_in_worker() {
    if (IsParallelWorker())
        ereport(ERROR, errcode(ERRCODE_INVALID_TRANSACTION_STATE),
                errmsg("cannot take or release locks by hand in a parallel worker"),
                errhint("Mark the calling function PARALLEL UNSAFE."));
}

} // namespace mssql_locks
