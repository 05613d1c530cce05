// The XACT lock of optimized locking. A writer takes X on it before its first change, and may then give back each
// row's lock as soon as the row bears its transaction's id. docs/architecture.md has the argument.
#pragma once

#include "mssql_locks/backend/locks.hpp"

namespace mssql_locks {

// To the end of the transaction, or until a rollback to an earlier savepoint undoes all that it stands for.
void lock_own_transaction();

// False proves that whoever has given back a lock that the caller has just been granted has ended.
bool may_others_lock_transactions();

// The XACT lock of the transaction that `writer` is part of, if that holds it against this session.
std::optional<ResourceId> transaction_lock_of(TransactionId writer);

// The request with which to wait for such a lock. The views show the row beside it.
LockRequest request_to_await(const ResourceId& transaction, const AwaitedRow& row, ReferenceId reference);
void wait_for_transaction(const ResourceId& transaction, const AwaitedRow& row, ReferenceId reference, int timeout);

} // namespace mssql_locks
