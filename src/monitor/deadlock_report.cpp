#include "mssql_locks/monitor/deadlock_report.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/backend/homes.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/backend/waiting.hpp"
#include "mssql_locks/backend/workers.hpp"

namespace mssql_locks {

namespace {

constexpr const char* kHidden = "<insufficient privilege>";

MemoryContext last_deadlock_context = nullptr;
Deadlock last;

const char* or_empty(const char* text) {
    return text == nullptr ? "" : text;
}

void add_native_wait(DeadlockParty& party, const WaitEdge& edge, WaitObserver& observer, TimestampTz now) {
    const std::optional<ObservedWait> wait = observer.native_wait_for(edge.space, party.blocker.pid);
    // It may have timed out or been cancelled since the cycle was found.
    if (!wait || wait->blockers.empty()) {
        party.resource.id = {0, edge.space, party.session.database, ResourceType::Metadata};
        party.resource.label = party.resource.native_name = "one of PostgreSQL's own locks";
        return;
    }
    party.waited_ms = milliseconds_between(wait->started, now);
    party.resource = wait->resource;
    party.requested = wait->requested;
    party.blocker = wait->blockers[0];
}

DeadlockParty capture_party(const WaitEdge& edge, WaitObserver& observer, TimestampTz now) {
    DeadlockParty party;
    party.session.pid = proc_of(edge.space)->pid;
    party.session = read_session(edge.space).value_or(party.session);
    party.blocker = {proc_of(edge.blocker)->pid, {edge.blocking}, edge.queued};
    if (edge.foreign) {
        add_native_wait(party, edge, observer, now);
    } else {
        party.frames = call_stack_of(edge.waiter);
        party.work = shared_state().sessions[edge.waiter].stake.work;
        const Activity waiter = activity_of(edge.waiter, proc_of(edge.waiter)->pid).value_or(Activity{});
        party.waited_ms = milliseconds_between(waiter.wait_started, now);
        party.resource = observe_resource(edge.resource, edge.waiter);
        party.requested.mode = edge.requested;
        party.converting = edge.converting;
    }
    return party;
}

DeadlockParty capture_party(const WaitLink& link, TimestampTz now) {
    const ObservedWait& wait = link.wait;
    DeadlockParty party;
    party.session.pid = wait.pid;
    party.session = read_session(shared_state().space_of(wait.session)).value_or(party.session);
    if (wait.is_low_priority || !wait.resource.is_native())
        party.frames = call_stack_of(wait.session);
    if (wait.pid == MyProcPid)
        party.work = current_stake().work;
    party.waited_ms = milliseconds_between(wait.started, now);
    party.resource = wait.resource;
    party.resource.label = pstrdup(wait.resource.label);
    party.resource.native_name = pstrdup(wait.resource.native_name);
    party.requested = wait.requested;
    party.converting = wait.converting;
    party.blocker = link.blocker;
    return party;
}

// capture(i) gives the party at that place in the cycle.
template <class Capture>
const Deadlock& capture_last(std::size_t length, Capture capture) {
    if (last_deadlock_context == nullptr)
        last_deadlock_context = AllocSetContextCreate(TopMemoryContext, "mssql_locks deadlock", ALLOCSET_SMALL_SIZES);
    last = {GetCurrentTimestamp(), GetDatabaseEncoding(), static_cast<std::uint32_t>(length), {}};
    MemoryContextReset(last_deadlock_context);
    MemoryContext outer = MemoryContextSwitchTo(last_deadlock_context);

    // The victim comes last here: it cannot move on, whereas one who only queued behind it already has.
    while (last.parties.size() < std::min(length, Cycle::kMaxEdges))
        last.parties.push_back({});
    for (std::size_t i = last.parties.size(); i-- > 0;)
        last.parties[i] = capture(i);
    for (DeadlockParty& party : last.parties) {
        party.names = name_resource(party.resource, true);
        while (last.parties[party.resource_number].resource.id != party.resource.id)
            ++party.resource_number;
    }
    MemoryContextSwitchTo(outer);
    return last;
}

void hide_session(DeadlockParty& party) {
    party.shows_session = false;
    party.session.login = party.session.application = party.session.host = "";
    party.session.query = kHidden;
    party.session.connected = party.session.transaction_started = party.session.query_started = 0;
    party.session.last_completed = 0;
    party.frames = {};
    party.work.reset();
}

void hide_resource(DeadlockParty& party) {
    ResourceId& id = party.resource.id;
    id = {0, 0, id.database, id.type};
    party.resource = {id};
    party.names = {};
    party.shows_resource = false;
}

} // namespace

ResourceNames name_resource(const ObservedResource& resource, bool show_key) {
    StringInfoData description;
    initStringInfo(&description);
    const ResourceId& subject = resource.subject();
    append_description(&description, subject, resource.label, show_key);
    if (subject.database != MyDatabaseId || !OidIsValid(resource.table))
        return {description.data};
    const bool may_be_index = belongs_to_hobt(subject.type) && subject.type != ResourceType::Rid;
    return {description.data, or_empty(get_namespace_name(get_rel_namespace(resource.table))),
            or_empty(get_rel_name(resource.table)),
            may_be_index ? or_empty(get_rel_name(index_to_name(subject.entity))) : ""};
}

Block capture_block(const ObservedWait& wait) {
    Block block{GetCurrentTimestamp(), GetDatabaseEncoding(), 2, {}};
    const auto add_party = [&](int pid, const std::optional<ObservedWait>& own) -> DeadlockParty& {
        DeadlockParty& party = block.parties.push_back({});
        party.session.pid = pid;
        if (const SessionId session = session_of(BackendPidGetProc(pid)); session != kNoSession)
            party.session = read_session(session).value_or(party.session);
        if (own) {
            party.waited_ms = milliseconds_between(own->started, block.occurred_at);
            party.requested = own->requested;
            if (own->is_low_priority || !own->resource.is_native())
                party.frames = call_stack_of(own->session);
        }
        return party;
    };
    DeadlockParty& blocked = add_party(wait.pid, wait);
    blocked.work = current_stake().work;
    blocked.resource = wait.resource;
    blocked.names = name_resource(wait.resource, true);
    blocked.blocker = wait.blockers[0];
    const SessionId blocker = session_of(BackendPidGetProc(wait.blockers[0].pid));
    add_party(wait.blockers[0].pid, blocker != kNoSession ? WaitObserver().wait_of(blocker) : std::nullopt);
    return block;
}

const Deadlock& capture_deadlock(const Cycle& cycle) {
    std::optional<WaitObserver> observer; // made in the deadlock's memory
    capture_last(cycle.length, [&](std::size_t i) {
        return capture_party(cycle.edges[i], observer ? *observer : observer.emplace(), last.occurred_at);
    });
    const SessionId self = session_of(MyProc);
    if (const auto verdict = verdict_on(self, activity_of(self, MyProcPid).value_or(Activity{}).wait_started)) {
        last.length = verdict->cycle_length;
        last.account = MemoryContextStrdup(last_deadlock_context, verdict->account.data());
    }
    return last;
}

const Deadlock& capture_deadlock(const ContextArray<WaitLink>& cycle) {
    return capture_last(cycle.size(), [&](std::size_t i) { return capture_party(cycle[i], last.occurred_at); });
}

const Deadlock& last_deadlock() {
    return last;
}

Deadlock redact(const Deadlock& whole) {
    Deadlock shown{whole.occurred_at, whole.encoding, whole.length, {}, whole.account};
    for (const DeadlockParty& party : whole.parties) {
        DeadlockParty& copy = shown.parties.push_back(party);
        // A pid alone may have been another session's when an old report was made.
        const bool is_self = party.session.pid == own_session_pid() && whole.occurred_at >= MyStartTimestamp;
        if (!is_self && !may_see_sessions_of(party.session.role))
            hide_session(copy);
    }
    for (std::size_t i = 0; i < shown.parties.size(); ++i) {
        DeadlockParty& party = shown.parties[i];
        const std::size_t next = (i + 1) % shown.length;
        if (!party.shows_session && (next == shown.parties.size() || !shown.parties[next].shows_session)) {
            hide_resource(party);
        } else if (!may_describe_key(party.resource.subject())) {
            party.shows_key = false;
            party.names.description = name_resource({party.resource.subject()}, false).description;
        }
    }
    return shown;
}

} // namespace mssql_locks
