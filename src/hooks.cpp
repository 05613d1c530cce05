// The library's entry point, and every hook that it sets in PostgreSQL, in the order in which a statement meets them.
#include "mssql_locks/backend/bound_sessions.hpp"
#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/counters.hpp"
#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/backend/foreign_tables.hpp"
#include "mssql_locks/backend/homes.hpp"
#include "mssql_locks/backend/insertions.hpp"
#include "mssql_locks/backend/low_priority.hpp"
#include "mssql_locks/backend/native_timeout.hpp"
#include "mssql_locks/backend/prepared.hpp"
#include "mssql_locks/backend/role_quota.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/backend/workers.hpp"
#include "mssql_locks/hints/binding.hpp"
#include "mssql_locks/hints/inlining.hpp"
#include "mssql_locks/hints/plpgsql.hpp"
#include "mssql_locks/hints/routine_bodies.hpp"
#include "mssql_locks/keys/table_info.hpp"
#include "mssql_locks/monitor/deadlock_history.hpp"
#include "mssql_locks/monitor/lock_estimates.hpp"
#include "mssql_locks/monitor/wait_watcher.hpp"
#include "mssql_locks/planner/join_paths.hpp"
#include "mssql_locks/planner/planning.hpp"
#include "mssql_locks/scans/execution.hpp"
#include "mssql_locks/scans/integrity_queries.hpp"
#include "mssql_locks/scans/isolation.hpp"
#include "mssql_locks/scans/late_locks.hpp"
#include "mssql_locks/scans/locking_scan.hpp"
#include "mssql_locks/scans/scroll_locks.hpp"
#include "mssql_locks/scans/snapshots.hpp"
#include "mssql_locks/schema/command_tables.hpp"
#include "mssql_locks/schema/detachment.hpp"
#include "mssql_locks/schema/index_options.hpp"
#include "mssql_locks/schema/schema_changes.hpp"
#include "mssql_locks/schema/schema_locks.hpp"
#include "mssql_locks/shards/detector_posts.hpp"
#include "mssql_locks/shards/receiving.hpp"
#include "mssql_locks/shards/sending.hpp"
#include "mssql_locks/writes/copy.hpp"
#include "mssql_locks/writes/interception.hpp"
#include "mssql_locks/writes/preparation.hpp"

extern "C" {
#include "optimizer/paths.h"
#include "optimizer/plancat.h"
#include "parser/analyze.h"
#include "postmaster/bgworker.h"
}

namespace mssql_locks {

namespace {

// What each of ours hands on to: another library's hook, or else PostgreSQL's own routine, if it has one.
struct {
    shmem_request_hook_type request_memory;
    shmem_startup_hook_type attach_memory;
    post_parse_analyze_hook_type after_analysis;
    planner_hook_type plan;
    needs_fmgr_hook_type watches_function;
    fmgr_hook_type on_watched_call;
    get_relation_info_hook_type describe_relation;
    get_relation_stats_hook_type describe_column;
    set_rel_pathlist_hook_type set_paths;
    join_search_hook_type find_join_order;
    set_join_pathlist_hook_type set_join_paths;
    create_upper_paths_hook_type set_upper_paths;
    ExecutorStart_hook_type start_executor;
    ExecutorRun_hook_type run_executor;
    ExecutorFinish_hook_type finish_executor;
    ProcessUtility_hook_type run_utility;
    object_access_hook_type on_object_access;
} next;

// --- The server starts

const SharedRegions kRegions = {&kLockTableRegion,  &kBriefingRegion,    &kInsertionsRegion,   &kActivityRegion,
                                &kHistoryRegion,    &kRoleQuotaRegion,   &kIndexCountsRegion,  &kLatchCountsRegion,
                                &kTableMarksRegion, &kLowPriorityRegion, &kCallStacksRegion,   &kPreparedRegion,
                                &kBindTokenRegion,  &kHomesRegion,       &kDetectorPostsRegion};

void request_memory() {
    if (next.request_memory != nullptr)
        next.request_memory();
    request_shared_memory(kRegions);
}

// Runs again in the same postmaster after a crash, on fresh memory.
void attach_memory() {
    if (next.attach_memory != nullptr)
        next.attach_memory();
    attach_shared_memory(kRegions);
}

// --- A statement is parsed: its comments become hints on its table references

void after_analysis(ParseState* state, Query* query, JumbleState* jumble) {
    bind_hints(state, query);
    open_envelope(state->p_sourcetext, query);
    if (next.after_analysis != nullptr)
        next.after_analysis(state, query, jumble);
}

// --- It is planned: enabled tables get locking scans

PlannedStmt* plan_writes(Query* query, const char* source, int options, ParamListInfo parameters) {
    return plan_without_guards(next.plan, query, source, options, parameters);
}

PlannedStmt* plan(Query* query, const char* source, int options, ParamListInfo parameters) {
    if (!is_extension_installed())
        return next.plan(query, source, options, parameters);
    if (is_validation_query(source))
        return plan_without_locks(next.plan, query, source, options, parameters);
    return plan_with_locks(plan_writes, query, source, options, parameters);
}

// A function that is watched is not inlined.
bool watches_function(Oid function) {
    return (next.watches_function != nullptr && next.watches_function(function)) || must_not_be_inlined(function) ||
           (IsTransactionState() && is_postgres_fdw_handler(function));
}

// Whoever plans or runs anything on a foreign table gets the wrapper's routines from its handler.
void on_watched_call(FmgrHookEventType event, FmgrInfo* function, Datum* state) {
    if (next.on_watched_call != nullptr)
        next.on_watched_call(event, function, state);
    if (event == FHET_START)
        wrap_postgres_fdw(function);
}

void describe_relation(PlannerInfo* root, Oid table, bool is_parent, RelOptInfo* relation) {
    if (next.describe_relation != nullptr)
        next.describe_relation(root, table, is_parent, relation);
    prepare_relation(root, relation);
    hide_guard_from_planner(root, relation);
    check_no_partition_is_lost(root, relation);
}

bool describe_column(PlannerInfo* root, RangeTblEntry* entry, AttrNumber column, VariableStatData* estimate) {
    return (next.describe_column != nullptr && next.describe_column(root, entry, column, estimate)) ||
           estimate_lock_column(*entry, column, *estimate);
}

void set_paths(PlannerInfo* root, RelOptInfo* relation, Index position, RangeTblEntry* entry) {
    // First, so that whatever another extension offers is replaced as well.
    if (next.set_paths != nullptr)
        next.set_paths(root, relation, position, entry);
    replace_paths(root, relation, position, entry);
}

void set_join_paths(PlannerInfo* root, RelOptInfo* join, RelOptInfo* outer, RelOptInfo* inner, JoinType type,
                    JoinPathExtraData* details) {
    if (next.set_join_paths != nullptr)
        next.set_join_paths(root, join, outer, inner, type, details);
    prefer_probes(root, {join, outer, inner, type, details});
}

RelOptInfo* find_join_order(PlannerInfo* root, int levels, List* relations) {
    const bool is_alone = set_join_pathlist_hook == set_join_paths && next.set_join_paths == nullptr;
    return search_joins(next.find_join_order, root, levels, relations, is_alone);
}

void set_upper_paths(PlannerInfo* root, UpperRelationKind step, RelOptInfo* input, RelOptInfo* result, void* details) {
    if (next.set_upper_paths != nullptr)
        next.set_upper_paths(root, step, input, result, details);
    adjust_upper_paths(root, step, result);
}

// --- It runs: tables are locked, scans lock what they read, and writes are intercepted

void start_executor(QueryDesc* query, int flags) {
    if (!is_extension_installed() || is_validation_query(query->sourceText)) {
        next.start_executor(query, flags);
        return;
    }
    reopen_envelope(query->sourceText);
    const Survey survey = survey_and_check(query->plannedstmt);
    if (survey.reads_natively && !may_read_natively())
        plan_again_with_locks(query, flags);
    if (survey.has_hints && (flags & EXEC_FLAG_EXPLAIN_ONLY) == 0)
        lock_hinted_tables(query->plannedstmt);
    flags |= integrity_flags(query, flags);
    // This checks the statement's privileges, and begins its scans.
    start_without_guards(next.start_executor, query, flags);

    MemoryContext outer = MemoryContextSwitchTo(query->estate->es_query_cxt);
    if ((flags & kSkipsTupleLock) != 0)
        skip_tuple_lock(query);
    forgo_workers_for_own_snapshot(query, survey.has_hints);
    if (survey.has_scroll_locks)
        check_scroll_locks(query->planstate);
    if ((flags & EXEC_FLAG_EXPLAIN_ONLY) == 0) {
        if (survey.reads_natively)
            lock_native_reads(query->plannedstmt);
        check_snapshot_access(query);
        put_off_row_locks(query);
        intercept_writes(query);
    }
    MemoryContextSwitchTo(outer);
}

// Before 18 there is one more argument.
template <class... Rest>
void run_executor(QueryDesc* query, ScanDirection direction, uint64 limit, Rest... rest) {
    if (limit != 0)
        reopen_envelope(query->sourceText);
    const bool may_launch_workers = query->plannedstmt->parallelModeNeeded;
    if (may_launch_workers)
        brief_workers(has_written_past_snapshot());
    WriteScope::run_outside([&] { next.run_executor(query, direction, limit, rest...); });
    if (may_launch_workers)
        inherit_from_workers();
    release_after_last_row(query, limit);
    if (attached_session != nullptr)
        note_statement_end();
    publish_holdings();
}

void finish_executor(QueryDesc* query) {
    WriteScope::run_outside([&] { next.finish_executor(query); });
}

// --- Or it is a command that takes no plan

// Under our handling of a command, since an EXPLAIN may also create a table.
void hand_on_utility(PlannedStmt* statement, const char* source, bool is_read_only, ProcessUtilityContext context,
                     ParamListInfo parameters, QueryEnvironment* environment, DestReceiver* receiver,
                     QueryCompletion* completion) {
    const UtilityCall call{statement,   source,   is_read_only, context,         parameters,
                           environment, receiver, completion,   next.run_utility};
    if (shows_query_again(statement->utilityStmt))
        run_with_bound_hints(call);
    else if (IsA(statement->utilityStmt, AlterTableStmt))
        run_with_validation(call);
    else if (IsA(statement->utilityStmt, VariableSetStmt))
        run_set(call);
    else if (IsA(statement->utilityStmt, DoStmt))
        run_block(call);
    else
        call.run();
}

void run_utility(PlannedStmt* statement, const char* source, bool is_read_only, ProcessUtilityContext context,
                 ParamListInfo parameters, QueryEnvironment* environment, DestReceiver* receiver,
                 QueryCompletion* completion) {
    const UtilityCall call{statement,   source,   is_read_only, context,        parameters,
                           environment, receiver, completion,   hand_on_utility};
    Node* command = statement->utilityStmt;
    check_hints_of_body(command);
    approach_tables_of(command);
    WriteScope::run_outside([&] {
        if (IsA(command, CopyStmt) && is_extension_installed())
            run_copy(call);
        else if (!run_schema_change(call))
            call.run();
    });
    if (IsA(command, DiscardStmt) && castNode(DiscardStmt, command)->target == DISCARD_ALL)
        discard_session_locks();
    if (finishes_prepared_transaction(command))
        release_finished_transactions();
    note_transaction_command(command);
    note_utility_command(command);
    note_marking_command(false);
    keep_native_timeout();
    publish_holdings();
}

void on_object_access(ObjectAccessType access, Oid catalog, Oid object, int column, void* argument) {
    if (next.on_object_access != nullptr)
        next.on_object_access(access, catalog, object, column, argument);
    if (access == OAT_NAMESPACE_SEARCH)
        open_envelope_early();
    lock_for_object_access(access, catalog, object);
    follow_index(access, catalog, object, argument);
}

// --- Its savepoint or its transaction ends: locks are freed

void abort_writes(SubTransactionId since) {
    abort_insertion(since);
    WriteScope::close_since(since);
}

void on_subtransaction_event(SubXactEvent event, SubTransactionId id, SubTransactionId /*parent*/, void* /*argument*/) {
    if (event == SUBXACT_EVENT_ABORT_SUB)
        abort_writes(id);
    follow_subtransaction(event, id);
    keep_native_timeout();
    publish_holdings();
}

void on_transaction_event(XactEvent event, void* /*argument*/) {
    if (event == XACT_EVENT_ABORT)
        abort_writes(InvalidSubTransactionId);
    // A subscription's worker finishes prepared transactions without a command.
    if (event == XACT_EVENT_PRE_COMMIT && MyBgworkerEntry != nullptr)
        release_finished_transactions();
    follow_own_snapshot(event);
    note_transaction_event(event);
    follow_transaction(event);
    end_errand(event);
    end_marking_transaction(event);
    keep_native_timeout();
    publish_holdings();
}

// --- At any time, the catalogs change

void on_function_or_schema_changed(Datum /*argument*/, int /*cache*/, uint32 /*hash*/) {
    forget_guard_function();
}

void on_relation_changed(Datum /*argument*/, Oid table) {
    forget_table_info(table);
    forget_indexes_to_name();
}

// Returns what ours is to hand on to.
template <class Hook>
Hook chain(Hook& hook, Hook ours, Hook standard = nullptr) {
    const Hook other = std::exchange(hook, ours);
    return other != nullptr ? other : standard;
}

void install_hooks() {
    next.request_memory = chain(shmem_request_hook, request_memory);
    next.attach_memory = chain(shmem_startup_hook, attach_memory);
    next.after_analysis = chain(post_parse_analyze_hook, after_analysis);
    next.plan = chain(planner_hook, plan, standard_planner);
    next.watches_function = chain(needs_fmgr_hook, watches_function);
    next.on_watched_call = chain(fmgr_hook, on_watched_call);
    next.describe_relation = chain(get_relation_info_hook, describe_relation);
    next.describe_column = chain(get_relation_stats_hook, describe_column);
    next.set_paths = chain(set_rel_pathlist_hook, set_paths);
    next.find_join_order = chain(join_search_hook, find_join_order);
    next.set_join_paths = chain(set_join_pathlist_hook, set_join_paths);
    next.set_upper_paths = chain(create_upper_paths_hook, set_upper_paths);
    next.start_executor = chain(ExecutorStart_hook, start_executor, standard_ExecutorStart);
    next.run_executor = chain(ExecutorRun_hook, run_executor, standard_ExecutorRun);
    next.finish_executor = chain(ExecutorFinish_hook, finish_executor, standard_ExecutorFinish);
    next.run_utility = chain(ProcessUtility_hook, run_utility, standard_ProcessUtility);
    next.on_object_access = chain(object_access_hook, on_object_access);
    RegisterSubXactCallback(on_subtransaction_event, nullptr);
    RegisterXactCallback(on_transaction_event, nullptr);
    RegisterCustomScanMethods(&kLockingScanMethods);
    watcher = &wait_watcher();
}

} // namespace

} // namespace mssql_locks

extern "C" {

PG_MODULE_MAGIC;

// NOLINTNEXTLINE(bugprone-reserved-identifier): PostgreSQL chose the name
PGDLLEXPORT void _PG_init() {
    using namespace mssql_locks;

    CacheRegisterSyscacheCallback(PROCOID, on_function_or_schema_changed, 0);
    CacheRegisterSyscacheCallback(NAMESPACEOID, on_function_or_schema_changed, 0);
    CacheRegisterRelcacheCallback(on_relation_changed, 0);
    // Loaded late, the library only has to say so when it is used.
    if (!process_shared_preload_libraries_in_progress)
        return;
    define_settings();
    install_hooks();
}
}
