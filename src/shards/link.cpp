#include "mssql_locks/shards/link.hpp"

#include "mssql_locks/backend/encodings.hpp"

#include <poll.h>

extern "C" {
#include "libpq-fe.h"
#include "storage/fd.h"
}

namespace mssql_locks {

namespace {

// It leaves no error in the log of a server that lacks the function.
constexpr const char* kGreeting = "SELECT FROM pg_catalog.pg_proc WHERE proname OPERATOR(pg_catalog.=) "
                                  "'mssql_locks_wait_edges'";
// There is a row even if nobody waits.
constexpr const char* kQuestion = "SELECT e.*, s FROM sys.mssql_locks_server_id() AS s "
                                  "LEFT JOIN sys.mssql_locks_wait_edges($1) AS e ON true";
constexpr const char* kSentence = "SELECT sys.mssql_locks_end_wait($1, $2, $3, $4)";

} // namespace

int64 steady_milliseconds() {
    instr_time now;
    INSTR_TIME_SET_CURRENT(now);
    return static_cast<int64>(INSTR_TIME_GET_MILLISEC(now));
}

Link* Link::create(const Address& address) {
    auto* link = make_in_context<Link>(address);
    link->on_reset_ = {[](void* self) { static_cast<Link*>(self)->close(State::Closed); }, link, nullptr};
    MemoryContextRegisterResetCallback(CurrentMemoryContext, &link->on_reset_);
    return link;
}

void Link::enter(State state) {
    state_ = state;
    entered_ = steady_milliseconds();
}

void Link::close(State state) {
    PQclear(std::exchange(result_, nullptr));
    if (connection_ != nullptr) {
        PQfinish(std::exchange(connection_, nullptr));
        ReleaseExternalFD();
    }
    enter(state);
}

void Link::fail(const char* reason) {
    const std::string_view line(reason, strcspn(reason, "\n"));
    const std::string_view kept = clip_text(line, GetDatabaseEncoding(), failure_.size() - 1);
    failure_[kept.copy(failure_.data(), kept.size())] = '\0';
    close(State::Failed);
}

void Link::connect() {
    close(State::Connecting);
    // libpq would look in the server's own password file.
    if (address_.needs_password && !address_.has_password) {
        fail("the user mapping has no password");
        return;
    }
    if (!AcquireExternalFD()) {
        fail("too many open files");
        return;
    }
    connection_ = PQconnectStartParams(address_.keywords.begin(), address_.values.begin(), 0);
    if (connection_ == nullptr)
        ReleaseExternalFD();
    wants_to_write_ = true;
    is_ready_ = false;
    if (PQstatus(connection_) == CONNECTION_BAD)
        fail(PQerrorMessage(connection_));
}

void Link::go_on_connecting() {
    const PostgresPollingStatusType status = PQconnectPoll(connection_);
    wants_to_write_ = status == PGRES_POLLING_WRITING;
    if (status == PGRES_POLLING_FAILED || (status == PGRES_POLLING_OK && PQsetnonblocking(connection_, 1) != 0))
        fail(PQerrorMessage(connection_));
    else if (status == PGRES_POLLING_OK && address_.needs_password && PQconnectionUsedPassword(connection_) == 0)
        fail("the server did not ask for the user mapping's password");
    else if (status == PGRES_POLLING_OK)
        send(State::Greeting, kGreeting, {});
}

void Link::send(State state, const char* statement, std::initializer_list<const char*> parameters) {
    enter(state);
    if (PQsendQueryParams(connection_, statement, static_cast<int>(parameters.size()), nullptr, parameters.begin(),
                          nullptr, nullptr, 0) == 0)
        fail(PQerrorMessage(connection_));
    else
        wants_to_write_ = PQflush(connection_) != 0;
}

void Link::ask(bool with_details) {
    send(State::Asking, kQuestion, {with_details ? "true" : "false"});
}

void Link::end_wait(const ClusterEdge& wait, int cycle_length, const char* account) {
    send(State::EndingWait, kSentence,
         {psprintf(INT64_FORMAT, wait.pid), psprintf(INT64_FORMAT, wait.started), psprintf("%d", cycle_length),
          account});
}

// True once the whole of a good answer is in result_.
bool Link::receive() {
    wants_to_write_ = PQflush(connection_) > 0;
    if (PQconsumeInput(connection_) == 0) {
        fail(PQerrorMessage(connection_));
        return false;
    }
    while (PQisBusy(connection_) == 0) {
        PGresult* next = PQgetResult(connection_);
        if (next != nullptr) {
            PQclear(std::exchange(result_, next));
            continue;
        }
        if (PQresultStatus(result_) == PGRES_TUPLES_OK)
            return true;
        fail(PQresultErrorMessage(result_));
        break;
    }
    return false;
}

std::optional<ContextArray<ClusterEdge>> Link::read_edges() {
    constexpr int kDetailsAndServer = 3;
    const auto number_at = [this](int row, int column) {
        return strtoi64(PQgetvalue(result_, row, column), nullptr, 10);
    };
    const auto text_at = [this](int row, int column) {
        return PQgetisnull(result_, row, column) != 0
                   ? nullptr
                   : to_local(pstrdup(PQgetvalue(result_, row, column)), GetDatabaseEncoding());
    };
    const int columns = static_cast<int>(ClusterEdge{}.numbers().size()) + kDetailsAndServer;
    if (PQnfields(result_) != columns || PQntuples(result_) == 0) {
        fail("its version of mssql_locks gave an answer that this one cannot read");
        return std::nullopt;
    }
    server_ = number_at(0, columns - 1);
    ContextArray<ClusterEdge> edges;
    for (int row = 0; row < PQntuples(result_) && PQgetisnull(result_, row, 0) == 0; ++row) {
        ClusterEdge& edge = edges.push_back({});
        int column = 0;
        for (int64* number : edge.numbers())
            *number = number_at(row, column++);
        edge.wait_type = text_at(row, column);
        edge.resource = text_at(row, column + 1);
    }
    return edges;
}

std::optional<ContextArray<ClusterEdge>> Link::advance() {
    if (!is_busy() || !std::exchange(is_ready_, false))
        return std::nullopt;
    if (state_ == State::Connecting) {
        go_on_connecting();
        return std::nullopt;
    }
    if (!receive())
        return std::nullopt;
    const State answered = state_;
    enter(State::Idle);
    if (answered == State::Greeting && PQntuples(result_) == 0)
        close(State::LacksExtension);
    return answered == State::Asking ? read_edges() : std::nullopt;
}

// A signal ends poll() too, and callers sleep only briefly, so the latch need not be among the events.
void Link::await_any(const ContextArray<Link*>& links, int milliseconds) {
    auto* sockets = allocate_array<pollfd>(links.size());
    bool is_any_busy = false;
    for (std::size_t i = 0; i < links.size(); ++i) {
        const Link& link = *links[i];
        const int reading = link.state_ == State::Connecting && link.wants_to_write_ ? 0 : POLLIN;
        sockets[i] = {link.is_busy() ? PQsocket(link.connection_) : -1,
                      static_cast<short>(reading | (link.wants_to_write_ ? POLLOUT : 0)), 0};
        is_any_busy = is_any_busy || link.is_busy();
    }
    if (is_any_busy && poll(sockets, links.size(), milliseconds) > 0) {
        for (std::size_t i = 0; i < links.size(); ++i)
            links[i]->is_ready_ = sockets[i].revents != 0;
    }
    pfree(sockets);
    WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, is_any_busy ? 0 : milliseconds,
              PG_WAIT_EXTENSION);
    ResetLatch(MyLatch);
    CHECK_FOR_INTERRUPTS();
}

} // namespace mssql_locks
