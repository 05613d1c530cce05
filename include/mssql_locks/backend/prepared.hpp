// Prepared transactions. Each keeps its locks in a space that has the number of its stand-in among the PGPROCs.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

// SQL Server's session id for a distributed transaction that has no session.
inline constexpr int kPreparedTransaction = -2;

extern const SharedRegion kPreparedRegion;

inline bool is_prepared_space(SpaceId space) {
    return space >= MaxBackends;
}

// The session id under which the views show a space.
inline int session_id_of(SpaceId space) {
    return is_prepared_space(space) ? kPreparedTransaction : proc_of(space)->pid;
}

TransactionId transaction_of_prepared(SpaceId space);

// The two halves of PREPARE TRANSACTION. The second cannot fail, and an abort undoes the first.
void begin_preparing();
void finish_preparing();

inline bool finishes_prepared_transaction(Node* command) {
    return IsA(command, TransactionStmt) && (castNode(TransactionStmt, command)->kind == TRANS_STMT_COMMIT_PREPARED ||
                                             castNode(TransactionStmt, command)->kind == TRANS_STMT_ROLLBACK_PREPARED);
}

// Frees the locks of those that have been committed or rolled back.
void release_finished_transactions();

// Puts back the locks of this database's transactions that were prepared before the server started or was promoted.
// Returns whether that is done for good, which on a standby it is not. If it cannot be done, reports that at
// `severity`.
bool restore_prepared_locks(int severity = ERROR);

} // namespace mssql_locks
