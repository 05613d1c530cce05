#include "mssql_locks/hints/functions.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/plpgsql.hpp"
#include "mssql_locks/hints/raw_statement.hpp"
#include "mssql_locks/hints/references.hpp"

extern "C" {
#include "catalog/pg_language.h"
#include "utils/regproc.h"
}

namespace mssql_locks {

namespace {

constexpr const char* kPlpgsql = "plpgsql";

enum class Verdict : std::uint8_t {
    Harmless,
    LosesHint,    // PL/pgSQL that was created without the check, or before the extension
    MayBeInlined, // SQL that returns a set and may have hints
};

// What was found in one version of a function, since this is asked whenever a statement prepares to call it.
struct JudgedFunction {
    Oid oid;
    TransactionId xmin;
    ItemPointerData row;
    Verdict verdict;
};

HTAB* judged_functions = nullptr;

const char* body_of(HeapTuple row) {
    bool is_null = false;
    const Datum body = SysCacheGetAttr(PROCOID, row, Anum_pg_proc_prosrc, &is_null);
    return is_null ? "" : TextDatumGetCString(body);
}

HeapTuple fetch_function(Oid function) {
    HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
    if (!HeapTupleIsValid(row))
        elog(ERROR, "cache lookup failed for function %u", function);
    return row;
}

const char* body_of(Oid function) {
    HeapTuple row = fetch_function(function);
    const char* body = body_of(row);
    ReleaseSysCache(row);
    return body;
}

// The names in such a function mean the same to the caller as to the function.
bool may_be_inlined(HeapTuple row) {
    const auto* function = reinterpret_cast<Form_pg_proc>(GETSTRUCT(row));
    return function->proretset && function->provolatile != PROVOLATILE_VOLATILE && !function->prosecdef &&
           heap_attisnull(row, Anum_pg_proc_proconfig, nullptr);
}

Verdict judge(HeapTuple row) {
    const auto* function = reinterpret_cast<Form_pg_proc>(GETSTRUCT(row));
    const bool is_sql = function->prolang == SQLlanguageId;
    if (is_sql ? !may_be_inlined(row) : strcmp(get_language_name(function->prolang, false), kPlpgsql) != 0)
        return Verdict::Harmless;
    const char* body = body_of(row);
    if (!may_hold_hint(body))
        return Verdict::Harmless;
    if (is_sql)
        return Verdict::MayBeInlined;
    return has_faulty_plpgsql_hint(body) ? Verdict::LosesHint : Verdict::Harmless;
}

Verdict verdict_on(Oid function) {
    if (function < FirstNormalObjectId || !IsTransactionState() || !is_extension_installed())
        return Verdict::Harmless;
    if (judged_functions == nullptr) {
        HASHCTL control{};
        control.keysize = sizeof(Oid);
        control.entrysize = sizeof(JudgedFunction);
        judged_functions = hash_create("mssql_locks functions", 64, &control, HASH_ELEM | HASH_BLOBS);
    }
    HeapTuple row = fetch_function(function);
    const TransactionId xmin = HeapTupleHeaderGetRawXmin(row->t_data);
    auto* judged = static_cast<JudgedFunction*>(hash_search(judged_functions, &function, HASH_FIND, nullptr));
    if (judged == nullptr || judged->xmin != xmin || !ItemPointerEquals(&judged->row, &row->t_self)) {
        const JudgedFunction fresh{function, xmin, row->t_self, judge(row)};
        judged = static_cast<JudgedFunction*>(hash_search(judged_functions, &function, HASH_ENTER, nullptr));
        *judged = fresh;
    }
    ReleaseSysCache(row);
    return judged->verdict;
}

// The planner inlines a function after the hints of views have been moved to their tables, which would be too late.
bool has_hint_on_view(const char* body) {
    const List* statements = try_to_parse(body, RAW_PARSE_DEFAULT);
    if (list_length(statements) != 1)
        return false; // never inlined
    const auto* statement = linitial_node(RawStmt, statements);
    const ContextArray<HintedReference> references = with_errors_in_body(body, [&] {
        const HintedText text(body, HintedText::statement_in(body, statement->stmt_location, statement->stmt_len));
        return find_statement_hints(text).references;
    });
    return std::any_of(references.begin(), references.end(), [](const HintedReference& reference) {
        return get_rel_relkind(RangeVarGetRelid(reference.name, NoLock, true)) == RELKIND_VIEW;
    });
}

void name_function(void* name) {
    errcontext("PL/pgSQL function %s", static_cast<const char*>(name));
}

Node* find_option(const List* options, const char* name) {
    ListCell* cell = nullptr;
    foreach (cell, options) {
        if (const auto* option = lfirst_node(DefElem, cell); strcmp(option->defname, name) == 0)
            return option->arg;
    }
    return nullptr;
}

} // namespace

bool needs_hint_check(Oid function) {
    const Verdict verdict = verdict_on(function);
    return verdict == Verdict::LosesHint || (verdict == Verdict::MayBeInlined && has_hint_on_view(body_of(function)));
}

void check_hints_of_call(Oid function) {
    if (verdict_on(function) != Verdict::LosesHint)
        return;
    ErrorContextCallback callback{error_context_stack, name_function, format_procedure(function)};
    error_context_stack = &callback;
    check_plpgsql_hints(body_of(function));
    error_context_stack = callback.previous;
}

void check_hints_of_body(Node* statement) {
    // A restore turns check_function_bodies off, and must go through. The function is refused when it is called.
    const bool is_block = IsA(statement, DoStmt);
    if (!is_block && !(IsA(statement, CreateFunctionStmt) && check_function_bodies))
        return;
    const List* options =
        is_block ? castNode(DoStmt, statement)->args : castNode(CreateFunctionStmt, statement)->options;
    Node* language = find_option(options, "language");
    Node* body = find_option(options, "as");
    if (body == nullptr || (language == nullptr ? !is_block : strcmp(strVal(language), kPlpgsql) != 0))
        return;
    const char* source = strVal(is_block ? body : linitial(castNode(List, body)));
    if (may_hold_hint(source) && is_extension_installed())
        check_plpgsql_hints(source);
}

} // namespace mssql_locks
