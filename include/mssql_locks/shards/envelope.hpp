// What a statement takes along to a shard, in a comment at its head. docs/distributed.md has the format.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/homes.hpp"
#include "mssql_locks/hints/parser/hint_set.hpp"

namespace mssql_locks {

inline constexpr int kEnvelopeVersion = 1;

// Stands before a statement whose hints must not be lost. Only a server that reads envelopes can analyze it.
inline constexpr const char* kProofName = "mssql_locks_proof";
inline constexpr const char* kProofType = "mssql_locks_envelope_version";

struct TableOrders {
    HintSet hints;
    const char* path_hints = nullptr;
    LockWaitPolicy wait_policy = LockWaitBlock;

    bool empty() const { return hints.empty() && path_hints == nullptr && wait_policy == LockWaitBlock; }
};

struct Envelope {
    Home home;
    int level = kDefaultLevel;
    bool reads_committed_snapshot = false;
    int timeout = -1;
    int native_timeout = 0;
    int priority = 0;
    int64 work = 0;
    // In the order of postgres_fdw's aliases. Empty unless there is something to say about one of them.
    ContextArray<TableOrders> tables;

    bool has_hints() const {
        return std::any_of(tables.begin(), tables.end(), [](const TableOrders& it) { return !it.hints.empty(); });
    }
};

// What is to go before the statement.
const char* write_envelope(const Envelope& envelope);

bool may_have_envelope(const char* statement);

// Empty if the statement has none, or one of another version. One that is malformed is an error.
std::optional<Envelope> read_envelope(const char* statement);

} // namespace mssql_locks
