// The background worker that breaks deadlocks through several servers. While a transaction that uses shards makes no
// progress, it asks them all for their waits. It never waits for one of them: each answer is judged as it comes.
#include "mssql_locks/shards/cycles.hpp"
#include "mssql_locks/shards/detector_posts.hpp"

extern "C" {
#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "tcop/tcopprot.h"
}

namespace mssql_locks {

namespace {

constexpr int64 kTickMs = 20;
constexpr int64 kSlowestRoundMs = 500;
constexpr int64 kCatalogsAgeMs = 1000;
constexpr int64 kPatienceMs = 10000; // for one answer
constexpr int64 kRetryMs = 500;
constexpr int64 kRetryWithoutExtensionMs = 10000;
// For another home's detector to end a wait that our roles may not.
constexpr int64 kDeferenceMs = 1500;

MemoryContext new_context(MemoryContext parent) {
    return AllocSetContextCreate(parent, "mssql_locks detector", ALLOCSET_SMALL_SIZES);
}

// A server, and what it last said.
struct Source {
    MemoryContext memory = nullptr;
    Link* link = nullptr; // null for this server
    ShardRoute route{};
    MemoryContext answer_memory = nullptr;
    ContextArray<Sighting> sightings{};
    uint64 asked = 0;
    bool is_wanted = true;
    bool has_logged_failure = false;
};

struct Progress {
    uint64 steps;
    int64 since_ms;
};

class Detector {
public:
    explicit Detector(Oid database) : database_(database), progress_(allocate_array<Progress>(MaxBackends)) {
        add_source(new_context(memory_), nullptr, {});
    }

    // What it allocates in the current context is not needed afterwards.
    void step() {
        const int64 now = steady_milliseconds();
        const std::optional<int64> stall = shortest_stall(now);
        if (stall &&
            now - last_round_ms_ >= (has_suspect_ ? kTickMs : std::clamp(*stall / 4, kTickMs, kSlowestRoundMs)))
            begin_round(now);

        ContextArray<Link*> links;
        for (const Source* source : sources_) {
            if (source->link != nullptr)
                links.push_back(source->link);
        }
        Link::await_any(links, kTickMs);
        for (Source* source : sources_) {
            if (source->link != nullptr)
                listen_to(*source);
        }
        if (std::exchange(has_news_, false))
            judge();
    }

private:
    // --- When to ask

    // Every cycle that is ours to find has a session that uses shards and stands still. This is for how long the latest
    // of those has, since a wait that has lasted is less and less likely to become part of a cycle.
    std::optional<int64> shortest_stall(int64 now) {
        std::optional<int64> shortest;
        for (int session = 0; session < MaxBackends; ++session) {
            const volatile PGPROC* proc = proc_of(session);
            const Errand errand = proc->databaseId == database_ ? errand_of(session) : Errand{};
            const uint64 steps = errand.statements_sent + shared_state().sessions[session].waits.get();
            Progress& known = progress_[session];
            if (!errand.uses_shards || proc->wait_event_info == WAIT_EVENT_CLIENT_READ || steps != known.steps)
                known = {steps, now};
            else if (now - known.since_ms >= kTickMs)
                shortest = std::min(shortest.value_or(PG_INT64_MAX), now - known.since_ms);
        }
        return shortest;
    }

    void begin_round(int64 now) {
        last_round_ms_ = now;
        if (!OidIsValid(MyDatabaseId))
            BackgroundWorkerInitializeConnectionByOid(database_, InvalidOid, 0);
        MemoryContext scratch = CurrentMemoryContext;
        StartTransactionCommand();
        const ContextArray<ShardRoute> routes = routes_in_use(database_);
        if (routes.size() != route_count_ || now - catalogs_read_ms_ > kCatalogsAgeMs) {
            route_count_ = routes.size();
            catalogs_read_ms_ = now;
            choose_sources(routes);
        }
        sources_[0]->asked = ++events_;
        take_answer(*sources_[0], read_local_edges(false));
        CommitTransactionCommand();
        MemoryContextSwitchTo(scratch);

        for (Source* source : sources_) {
            if (source->link != nullptr)
                ask(*source);
        }
    }

    void ask(Source& source) {
        Link& link = *source.link;
        const Link::State state = link.state();
        if (state == Link::State::Idle) {
            source.asked = ++events_;
            link.ask(false);
        } else if (state == Link::State::Closed ||
                   (state == Link::State::Failed && link.milliseconds_in_state() > kRetryMs) ||
                   (state == Link::State::LacksExtension && link.milliseconds_in_state() > kRetryWithoutExtensionMs)) {
            link.connect();
        }
    }

    // --- Whom to ask

    void add_source(MemoryContext memory, Link* link, const ShardRoute& route) {
        MemoryContext outer = MemoryContextSwitchTo(memory);
        auto* source = make_in_context<Source>(memory, link, route);
        MemoryContextSwitchTo(memory_);
        sources_.push_back(source);
        MemoryContextSwitchTo(outer);
    }

    // Roles that share a user mapping share a link, and a changed mapping gets a new one.
    void want(const ShardRoute& route) {
        MemoryContext memory = new_context(memory_);
        MemoryContext outer = MemoryContextSwitchTo(memory);
        const std::optional<Address> address = address_of(route, kDetectorName);
        Source** known = std::find_if(sources_.begin() + 1, sources_.end(),
                                      [&](const Source* it) { return address && it->link->address() == *address; });
        const bool is_new = address && known == sources_.end();
        if (is_new)
            add_source(memory, Link::create(*address), route);
        else if (address)
            (*known)->is_wanted = true;
        MemoryContextSwitchTo(outer);
        if (!is_new)
            MemoryContextDelete(memory);
    }

    // A cycle may go on through a shard that only another home's transaction is using.
    void choose_sources(const ContextArray<ShardRoute>& routes) {
        std::for_each(sources_.begin() + 1, sources_.end(), [](Source* source) { source->is_wanted = false; });
        const List* shards = servers_of_enabled_tables();
        List* roles = NIL;
        for (const ShardRoute& route : routes) {
            want(route);
            if (list_member_oid(roles, route.role))
                continue;
            roles = lappend_oid(roles, route.role);
            ListCell* cell = nullptr;
            foreach (cell, shards)
                want({lfirst_oid(cell), route.role});
        }
        std::size_t kept = 0;
        for (Source* source : sources_) {
            if (source->is_wanted)
                sources_[kept++] = source;
            else
                MemoryContextDelete(source->memory);
        }
        sources_.truncate(kept);
    }

    // --- Answers

    void listen_to(Source& source) {
        Link& link = *source.link;
        const bool was_greeting = link.state() == Link::State::Greeting;
        if (const std::optional<ContextArray<ClusterEdge>> edges = link.advance()) {
            take_answer(source, *edges);
            source.has_logged_failure = false;
        } else if (was_greeting && link.state() == Link::State::Idle) {
            ask(source);
        } else if (link.is_busy() && link.milliseconds_in_state() > kPatienceMs) {
            link.fail("it does not answer");
        }
        if (link.state() != Link::State::Failed)
            return;
        source.sightings.clear();
        if (!std::exchange(source.has_logged_failure, true))
            ereport(LOG, errcode(ERRCODE_CONNECTION_FAILURE),
                    errmsg("could not look for deadlocks on server \"%s\": %s", link.address().server_name,
                           link.failure()));
    }

    void take_answer(Source& source, const ContextArray<ClusterEdge>& edges) {
        MemoryContext memory = new_context(source.memory);
        MemoryContext outer = MemoryContextSwitchTo(memory);
        const Sighting fresh{{}, ++events_, 0, steady_milliseconds(), source.link};
        ContextArray<Sighting> sightings;
        for (const ClusterEdge& edge : edges) {
            const Sighting* known = std::find_if(source.sightings.begin(), source.sightings.end(),
                                                 [&](const Sighting& it) { return it.edge.is_same_edge(edge); });
            Sighting& sighting = sightings.push_back(known != source.sightings.end() ? *known : fresh);
            sighting.edge = edge;
            sighting.last_asked = source.asked;
        }
        MemoryContextSwitchTo(outer);
        source.sightings = sightings;
        if (MemoryContext former = std::exchange(source.answer_memory, memory))
            MemoryContextDelete(former);
        has_news_ = true;
    }

    // --- Victims

    void judge() {
        Sightings all;
        for (const Source* source : sources_) {
            for (const Sighting& sighting : source->sightings)
                all.push_back(&sighting);
        }
        has_suspect_ = !find_cycle(all).empty();
        while (has_suspect_) {
            const Sightings cycle = find_confirmed_cycle(all);
            if (cycle.empty())
                break;
            // Other cycles through the victim end with it, so they must not have victims of their own.
            const Home victim = break_cycle(cycle, all);
            all.truncate(
                std::remove_if(all.begin(), all.end(), [&](const Sighting* it) { return it->edge.home == victim; }) -
                all.begin());
        }
    }

    // Returns the transaction that has lost, or is going to. An edge that is still on record at the next look leads to
    // the same victim, and ending a wait twice does nothing.
    static Home break_cycle(const Sightings& cycle, const Sightings& all) {
        const Sightings victims = rank_victims(cycle);
        const bool has_deferred = std::all_of(cycle.begin(), cycle.end(), [](const Sighting* it) {
            return steady_milliseconds() - it->first_seen_ms > kDeferenceMs;
        });
        for (const Sighting* victim : victims) {
            const auto* const* way = std::find_if(all.begin(), all.end(), [&](const Sighting* it) {
                return it->edge.is_same_wait(victim->edge) && it->edge.may_end != 0;
            });
            if (way != all.end())
                sentence(**way, cycle);
            if (way != all.end() || !has_deferred)
                return victim->edge.home;
        }
        return victims[0]->edge.home;
    }

    // A link that is busy will bring an answer, and with it another look.
    static void sentence(const Sighting& victim, const Sightings& cycle) {
        const auto length = static_cast<int>(cycle.size());
        if (victim.link == nullptr)
            end_wait(static_cast<int>(victim.edge.pid), victim.edge.started, length, account_of(cycle));
        else if (victim.link->state() == Link::State::Idle)
            victim.link->end_wait(victim.edge, length, account_of(cycle));
    }

    static const char* account_of(const Sightings& cycle) {
        const auto party = [](int64 pid, const Home& home, int64 server) {
            if (home.server == server && home.pid == pid)
                return psprintf("process " INT64_FORMAT, pid);
            return psprintf("process " INT64_FORMAT " (" INT64_FORMAT " at %s)", pid, home.pid,
                            home.server == server_id() ? "home" : "another home");
        };
        StringInfoData text;
        initStringInfo(&text);
        for (const Sighting* sighting : cycle) {
            const ClusterEdge& edge = sighting->edge;
            appendStringInfo(
                &text, "%s%s, %s waits for %s.", text.len == 0 ? "" : "\n",
                sighting->link == nullptr ? "At home"
                                          : psprintf("On server \"%s\"", sighting->link->address().server_name),
                party(edge.pid, edge.home, edge.server), party(edge.blocker_pid, edge.blocker_home, edge.server));
        }
        return text.data;
    }

    Oid database_;
    MemoryContext memory_ = CurrentMemoryContext;
    Progress* progress_;
    ContextArray<Source*> sources_; // this server first
    uint64 events_ = 0;
    int64 last_round_ms_ = 0;
    int64 catalogs_read_ms_ = 0;
    std::size_t route_count_ = 0;
    bool has_news_ = false;
    bool has_suspect_ = false;
};

} // namespace

} // namespace mssql_locks

// It connects to its database only when it first has something to ask.
extern "C" PGDLLEXPORT void mssql_locks_detect_deadlocks(Datum argument) {
    using namespace mssql_locks;

    pqsignal(SIGTERM, die);
    pqsignal(SIGHUP, SignalHandlerForConfigReload);
    BackgroundWorkerUnblockSignals();
    const Oid database = DatumGetObjectId(argument);
    MemoryContext memory = new_context(TopMemoryContext);
    MemoryContext scratch = new_context(TopMemoryContext);
    MemoryContextSwitchTo(memory);
    Detector detector(database);
    while (!give_up_idle_post(database)) {
        MemoryContextSwitchTo(scratch);
        if (ConfigReloadPending != 0) {
            ConfigReloadPending = 0;
            ProcessConfigFile(PGC_SIGHUP);
        }
        detector.step();
        MemoryContextReset(scratch);
    }
    MemoryContextSwitchTo(TopMemoryContext);
    MemoryContextDelete(memory);
}
