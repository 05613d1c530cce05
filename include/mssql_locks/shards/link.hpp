// A connection of our own to a shard, for asking about its waits. postgres_fdw's are busy with the very statements that
// wait. Nothing here blocks on the shard, and no failure of the shard's is an error.
#pragma once

#include "mssql_locks/shards/routes.hpp"
#include "mssql_locks/shards/wait_edges.hpp"

struct pg_conn;
struct pg_result;

namespace mssql_locks {

// Of a clock that only goes forward.
int64 steady_milliseconds();

class Link {
public:
    enum class State : std::uint8_t { Closed, Connecting, Greeting, Idle, Asking, EndingWait, Failed, LacksExtension };

    // It lives in the current memory context, as the address must, and is closed with it.
    static Link* create(const Address& address);

    const Address& address() const { return address_; }
    State state() const { return state_; }
    bool is_busy() const { return connection_ != nullptr && state_ != State::Idle; }
    int64 milliseconds_in_state() const { return steady_milliseconds() - entered_; }
    const char* failure() const { return failure_.data(); }

    // The first may be called unless it is busy, and the others if it is idle.
    void connect();
    void ask(bool with_details);
    void end_wait(const ClusterEdge& wait, int cycle_length, const char* account);
    void fail(const char* reason);

    // Goes on as far as it can without waiting. Returns the answer to ask() when that has come, in the current context.
    std::optional<ContextArray<ClusterEdge>> advance();
    int64 server() const { return server_; } // as of the last answer

    // Until one of them can go on, or at most so long.
    static void await_any(const ContextArray<Link*>& links, int milliseconds);

    explicit Link(const Address& address) : address_(address) {}

private:
    void enter(State state);
    void close(State state);
    void send(State state, const char* statement, std::initializer_list<const char*> parameters);
    void go_on_connecting();
    bool receive();
    std::optional<ContextArray<ClusterEdge>> read_edges();

    Address address_;
    State state_ = State::Closed;
    int64 entered_ = 0;
    int64 server_ = 0;
    pg_conn* connection_ = nullptr;
    pg_result* result_ = nullptr;
    bool wants_to_write_ = false;
    bool is_ready_ = false; // by the last await_any()
    std::array<char, 256> failure_{};
    MemoryContextCallback on_reset_{};
};

} // namespace mssql_locks
