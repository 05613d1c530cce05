// The rows behind sys.cluster_waits. Shards are asked side by side, through the current role's own user mappings.
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/monitor/session_info.hpp"
#include "mssql_locks/shards/link.hpp"

namespace mssql_locks {

namespace {

constexpr int64 kPatienceMs = 2000;
constexpr int kNapMs = 50;

struct Answer {
    const char* server_name; // null for this server
    int64 server;
    ContextArray<ClusterEdge> edges;
};

ContextArray<Link*> connect_to_shards() {
    ContextArray<Link*> links;
    ListCell* cell = nullptr;
    foreach (cell, servers_of_usable_tables()) {
        if (const std::optional<Address> address = address_of({lfirst_oid(cell), GetUserId()}, "sys.cluster_waits"))
            links.push_back(Link::create(*address));
    }
    std::sort(links.begin(), links.end(), [](const Link* a, const Link* b) {
        return strcmp(a->address().server_name, b->address().server_name) < 0;
    });
    for (Link* link : links)
        link->connect();
    return links;
}

// In the order of the servers' names, after this one's.
ContextArray<Answer> gather_answers() {
    const ContextArray<Link*> links = connect_to_shards();
    ContextArray<Answer> answers;
    answers.push_back({nullptr, server_id(), read_local_edges(true)});
    for (const Link* link : links)
        answers.push_back({link->address().server_name, 0, {}});

    const int64 deadline = steady_milliseconds() + kPatienceMs;
    while (std::any_of(links.begin(), links.end(), [](const Link* link) { return link->is_busy(); })) {
        Link::await_any(links, kNapMs);
        for (std::size_t i = 0; i < links.size(); ++i) {
            Link& link = *links[i];
            Answer& answer = answers[i + 1];
            if (const std::optional<ContextArray<ClusterEdge>> edges = link.advance())
                answer = {answer.server_name, link.server(), *edges};
            else if (link.state() == Link::State::Idle && answer.server == 0)
                link.ask(true);
            if (link.is_busy() && steady_milliseconds() > deadline)
                link.fail("it does not answer");
        }
    }
    for (const Link* link : links) {
        if (link->state() == Link::State::Failed)
            ereport(
                WARNING, errcode(ERRCODE_CONNECTION_FAILURE),
                errmsg("the waits of server \"%s\" are left out: %s", link->address().server_name, link->failure()));
    }
    return answers;
}

// Several foreign servers may lead to one, and even back here. The first name counts.
const Answer* answer_of(const ContextArray<Answer>& answers, int64 server) {
    const Answer* found =
        std::find_if(answers.begin(), answers.end(), [server](const Answer& it) { return it.server == server; });
    return found != answers.end() ? found : nullptr;
}

// Many roles here may share one on the shard.
bool is_visible(const ClusterEdge& edge) {
    if (edge.wait_type == nullptr || edge.resource == nullptr)
        return false;
    const PGPROC* at_home =
        edge.home.server == server_id() ? BackendPidGetProc(static_cast<int>(edge.home.pid)) : nullptr;
    return at_home == nullptr || may_see_session(at_home->pid, at_home->roleId);
}

void write_name(RowWriter& out, const Answer* answer) {
    const char* name = answer != nullptr ? answer->server_name : "(unknown)";
    name != nullptr ? out.text(name) : out.null();
}

} // namespace

SQL_FUNCTION(cluster_waits) {
    require_preload();
    RowWriter out(fcinfo);
    MemoryContext memory = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks shards", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(memory);
    const ContextArray<Answer> answers = gather_answers();
    for (const Answer& answer : answers) {
        for (const ClusterEdge& edge : answer.edges) {
            if (answer_of(answers, answer.server) != &answer || !is_visible(edge))
                continue;
            write_name(out.begin_row(), &answer);
            out.integer(static_cast<int32>(edge.home.pid)).integer(static_cast<int32>(edge.blocker_home.pid));
            out.text(edge.wait_type).bigint(edge.waited_ms).text(edge.resource);
            write_name(out, answer_of(answers, edge.home.server));
            write_name(out, answer_of(answers, edge.blocker_home.server));
            out.integer(static_cast<int32>(edge.pid)).integer(static_cast<int32>(edge.blocker_pid)).end_row();
        }
    }
    MemoryContextSwitchTo(outer);
    MemoryContextDelete(memory);
    return 0;
}

} // namespace mssql_locks
