#include "mssql_locks/backend/transaction_locks.hpp"

#include "mssql_locks/backend/session.hpp"

extern "C" {
#include "access/subtrans.h"
}

namespace mssql_locks {

namespace {

ResourceId resource_of(std::uint64_t full_id) {
    return {0, full_id, MyDatabaseId, ResourceType::Transaction};
}

} // namespace

void lock_own_transaction() {
    announce_gap_interest(transaction_topic(MyDatabaseId));
    take_lock({{resource_of(U64FromFullTransactionId(GetTopFullTransactionId()))}, Mode::X}, kWaitForever);
}

bool may_others_lock_transactions() {
    return session().locker.is_announced_by_others(transaction_topic(MyDatabaseId));
}

// The writer has been seen running under one of our snapshots, so pg_subtrans still knows its parents.
std::optional<ResourceId> transaction_lock_of(TransactionId writer) {
    const TransactionId top = SubTransGetTopmostTransaction(writer);
    const FullTransactionId next = ReadNextFullTransactionId();
    const ResourceId lock = resource_of(U64FromFullTransactionId(next) - (XidFromFullTransactionId(next) - top));
    return is_held_against(lock, Mode::S) ? std::optional(lock) : std::nullopt;
}

LockRequest request_to_await(const ResourceId& transaction, const AwaitedRow& row, ReferenceId reference) {
    session().locker.table().self().awaited_row = row;
    return {{transaction}, Mode::S, Lifetime::Pinned, reference};
}

void wait_for_transaction(const ResourceId& transaction, const AwaitedRow& row, ReferenceId reference, int timeout) {
    unpin(reference, take_lock(request_to_await(transaction, row, reference), timeout).acquired.pin);
}

} // namespace mssql_locks
