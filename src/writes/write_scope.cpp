#include "mssql_locks/writes/write_scope.hpp"

#include "mssql_locks/scans/access.hpp"

namespace mssql_locks {

WriteScope& WriteScope::open(const WriteStatement& statement, MemoryContext memory) {
    MemoryContext outer = MemoryContextSwitchTo(memory);
    auto* scope = make_in_context<WriteScope>(statement, memory);
    MemoryContextSwitchTo(outer);
    scope->is_optimized_ = is_optimized_write(statement.hints);
    scope->older_ = std::exchange(newest_, scope);
    scope->on_reset_ = {[](void* ended) { static_cast<WriteScope*>(ended)->close(); }, scope, nullptr};
    MemoryContextRegisterResetCallback(memory, &scope->on_reset_);
    return *scope;
}

void WriteScope::close() {
    if (std::exchange(memory_, nullptr) == nullptr)
        return;
    for (Target* target = targets_; target != nullptr; target = target->next)
        release_table(*target);
    WriteScope** link = &newest_;
    while (*link != this)
        link = &(*link)->older_;
    *link = older_;
    if (active_ == this)
        active_ = nullptr;
}

// An abort frees the cache entries of new tables before it frees the statement's memory.
void WriteScope::close_since(SubTransactionId subtransaction) {
    while (newest_ != nullptr && newest_->subtransaction_ >= subtransaction)
        newest_->close();
}

WriteScope& WriteScope::of(const PlanState* node) {
    for (WriteScope* scope = newest_; scope != nullptr; scope = scope->older_) {
        if (static_cast<const void*>(scope->statement_.node) == node)
            return *scope;
    }
    elog(ERROR, "a write has outlived its subtransaction");
}

Target* WriteScope::look_up(Relation table) {
    for (TableHold* hold = newest_hold_on(table); hold != nullptr; hold = hold->older) {
        if (auto* target = static_cast<Target*>(hold); target->scope == this)
            return last_ = target;
    }
    return nullptr;
}

Target& WriteScope::hold(Relation table) {
    if (Target* known = find(table))
        return *known;
    if (table->rd_rel->relkind == RELKIND_RELATION)
        require_heap_storage(table);
    MemoryContext outer = MemoryContextSwitchTo(memory_);
    auto* target = make_in_context<Target>(TableHold{}, this, targets_);
    MemoryContextSwitchTo(outer);
    hold_table(*target, table);
    return *(last_ = targets_ = target);
}

TableWriter& WriteScope::writer_of(Target& target) {
    if (likely(target.writer != nullptr))
        return *target.writer;
    MemoryContext outer = MemoryContextSwitchTo(memory_);
    if (!is_open(reference_))
        reference_ = open_reference_in_context();
    const int timeout = statement_.hints.has(Hint::NoWait) ? kNoWait : kSessionTimeout;
    target.writer = make_in_context<TableWriter>(
        target.table, WritePolicy{reference_, timeout, statement_.hints, statement_.is_bulk_load, is_optimized_});
    MemoryContextSwitchTo(outer);
    return *target.writer;
}

} // namespace mssql_locks
