// Whose write it is, when PostgreSQL calls a wrapped routine.
//
// A scope is one ModifyTable node, one COPY FROM, or whatever else writes rows, such as a subscription's change. It is
// active only while its own code runs: not while its child plan does, nor a statement that one of its functions sends.
#pragma once

#include "mssql_locks/writes/foreign_keys.hpp"
#include "mssql_locks/writes/table_writer.hpp"
#include "mssql_locks/writes/wrapping.hpp"

namespace mssql_locks {

struct WriteStatement {
    HintSet hints;
    bool is_bulk_load = false;
    ModifyTableState* node = nullptr;

    bool handles_conflicts() const {
        return node != nullptr && castNode(ModifyTable, node->ps.plan)->onConflictAction != ONCONFLICT_NONE;
    }
};

class WriteScope;

// One scope's writes to one table or partition.
struct Target : TableHold {
    enum class Entry : std::uint8_t {
        None,
        BeingAdded,
        BeingAddedUnderLock, // we hold its key, so no open transaction is adding or removing that
    };

    WriteScope* scope;
    Target* next;                  // of the scope
    TableWriter* writer = nullptr; // made for the first row
    ReferenceChecks references{};
    Entry entry = Entry::None;
    bool has_wrapped_indexes = false;
};

class WriteScope {
public:
    // It lasts until the memory is reset, or its subtransaction aborts.
    static WriteScope& open(const WriteStatement& statement, MemoryContext memory);
    static void close_since(SubTransactionId subtransaction);

    static bool is_any_open() { return newest_ != nullptr; }
    static WriteScope& of(const PlanState* node);
    static WriteScope* active() { return active_; }

    // Returns the one that was active. Either may be null.
    static WriteScope* activate(WriteScope* scope) {
        if (scope != nullptr)
            wrap_bare_tables();
        return std::exchange(active_, scope);
    }

    // Runs a statement, or anything else that is not the active scope's own work.
    template <class Run>
    static void run_outside(Run run) {
        if (likely(!is_any_open())) {
            run();
            return;
        }
        WriteScope* const outer = activate(nullptr);
        PG_TRY();
        { run(); }
        PG_FINALLY();
        { activate(outer); }
        PG_END_TRY();
    }

    const WriteStatement& statement() const { return statement_; }
    // As its scans have been told when the statement started.
    bool is_optimized() const { return is_optimized_; }
    MemoryContext memory() const { return memory_; }

    // Null unless the scope holds the table.
    Target* find(Relation table) { return last_ != nullptr && last_->table == table ? last_ : look_up(table); }
    Target& hold(Relation table);
    TableWriter& writer_of(Target& target);

    // What the node and its child ran before they were made to switch scopes.
    ExecProcNodeMtd run_node = nullptr;
    ExecProcNodeMtd run_child = nullptr;

    WriteScope(const WriteStatement& statement, MemoryContext memory) : statement_(statement), memory_(memory) {}

private:
    Target* look_up(Relation table);
    void close();

    static inline WriteScope* newest_ = nullptr;
    static inline WriteScope* active_ = nullptr;

    WriteStatement statement_;
    MemoryContext memory_; // null once it is closed
    SubTransactionId subtransaction_ = GetCurrentSubTransactionId();
    MemoryContextCallback on_reset_{};
    WriteScope* older_ = nullptr;
    ReferenceId reference_{};
    Target* targets_ = nullptr;
    Target* last_ = nullptr;
    bool is_optimized_ = false;
};

} // namespace mssql_locks
