// A transaction that uses shards has a session on each. This is what ties them together: for each session here, the
// transaction at home that it works for.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

// Names a transaction among all servers.
struct Home {
    int64 server = 0; // see server_id()
    int64 pid = 0;
    int64 transaction = 0;

    bool operator==(const Home& other) const {
        return server == other.server && pid == other.pid && transaction == other.transaction;
    }
};

struct Errand {
    Home home;
    bool is_from_elsewhere = false;
    bool uses_shards = false;
    uint64 statements_sent = 0;
};

// Why a wait was ended by somebody who has seen several servers.
struct Verdict {
    TimestampTz wait_started = 0;
    std::uint32_t cycle_length = 0;
    std::array<char, 1024> account{}; // in ASCII
};

extern const SharedRegion kHomesRegion;

// Drawn at each start, so that neither a standby nor a restored copy shares it. Positive.
int64 server_id();

Errand errand_of(SessionId session);

// These hold until the transaction ends.
void work_for(const Home& home);
void note_statement_sent();
void end_errand(XactEvent event);

// The rows that the transaction has changed on other servers, as far as this one knows.
int64 work_elsewhere();
void add_work_elsewhere(int64 rows);

// The first may be called under a partition's latch.
void leave_verdict(SessionId session, const Verdict& verdict);
std::optional<Verdict> verdict_on(SessionId session, TimestampTz wait_started);

} // namespace mssql_locks
