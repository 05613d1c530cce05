#include "mssql_locks/hints/audit.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/hints/bad_text.hpp"
#include "mssql_locks/hints/errors.hpp"
#include "mssql_locks/hints/routine_bodies.hpp"
#include "mssql_locks/hints/stored_hints.hpp"

extern "C" {
#include "catalog/pg_rewrite.h"
#include "rewrite/rewriteSupport.h"
#include "utils/varlena.h"
}

namespace mssql_locks {

namespace {

char* text_of(SysCacheIdentifier cache, HeapTuple row, AttrNumber column) {
    bool is_null = false;
    const Datum value = SysCacheGetAttr(cache, row, column, &is_null);
    return is_null ? nullptr : TextDatumGetCString(value);
}

// From the catalog, since opening the view would wait for its lock.
Node* definition_of(Oid view) {
    HeapTuple rule = SearchSysCache2(RULERELNAME, ObjectIdGetDatum(view), CStringGetDatum(ViewSelectRuleName));
    if (!HeapTupleIsValid(rule))
        return nullptr;
    const char* actions = text_of(RULERELNAME, rule, Anum_pg_rewrite_ev_action);
    ReleaseSysCache(rule);
    return static_cast<Node*>(stringToNode(actions));
}

bool collect_relations(Node* node, List** entries) {
    if (node == nullptr)
        return false;
    if (IsA(node, Query))
        return query_tree_walker(castNode(Query, node), compat::walker(collect_relations), entries,
                                 QTW_EXAMINE_RTES_BEFORE);
    if (!IsA(node, RangeTblEntry))
        return expression_tree_walker(node, compat::walker(collect_relations), entries);
    if (castNode(RangeTblEntry, node)->rtekind == RTE_RELATION)
        *entries = lappend(*entries, node);
    return false;
}

List* relations_of_view(Oid view) {
    List* entries = NIL;
    collect_relations(definition_of(view), &entries);
    return entries;
}

class Auditor {
public:
    HintAudit result;

    // Locking hints go on to the tables of a view, and to the children of a table.
    void follow(Oid relation, HintSet hints) {
        check_stack_depth();
        if (hints.empty() || relation < FirstNormalObjectId)
            return;
        const char kind = get_rel_relkind(relation);
        ListCell* cell = nullptr;
        if (kind == RELKIND_VIEW && !list_member_oid(views_, relation)) {
            views_ = lappend_oid(views_, relation);
            foreach (cell, relations_of_view(relation))
                follow(lfirst_node(RangeTblEntry, cell)->relid, hints);
        } else if (kind == RELKIND_RELATION || kind == RELKIND_PARTITIONED_TABLE) {
            if (!find_guard_trigger(relation))
                result.plain_tables = list_append_unique_oid(result.plain_tables, relation);
            foreach (cell, kind == RELKIND_RELATION ? find_inheritance_children(relation, NoLock) : NIL)
                follow(lfirst_oid(cell), hints);
        }
        result.has_bad_hint |=
            kind == RELKIND_SEQUENCE || (kind == RELKIND_MATVIEW && !(hints == HintSet{Hint::ReadUncommitted}));
    }

private:
    List* views_ = NIL; // followed already; they may form a cycle
};

// The schemas of the routine's own search_path or, as a guess at its callers', of this session's and then its own.
List* schemas_searched_by(HeapTuple row) {
    const auto* routine = reinterpret_cast<Form_pg_proc>(GETSTRUCT(row));
    bool is_null = false;
    const Datum settings = SysCacheGetAttr(PROCOID, row, Anum_pg_proc_proconfig, &is_null);
    ArrayIterator iterator = is_null ? nullptr : array_create_iterator(DatumGetArrayTypeP(settings), 0, nullptr);
    for (Datum setting = 0; iterator != nullptr && array_iterate(iterator, &setting, &is_null);) {
        char* name = nullptr;
        char* value = nullptr;
        List* names = NIL;
        ParseLongOption(TextDatumGetCString(setting), &name, &value);
        if (strcmp(name, "search_path") != 0 || value == nullptr || !SplitIdentifierString(value, ',', &names))
            continue;
        List* schemas = NIL;
        ListCell* cell = nullptr;
        foreach (cell, names) {
            const char* schema = static_cast<char*>(lfirst(cell));
            schema = strcmp(schema, "$user") == 0 ? GetUserNameFromId(routine->proowner, false) : schema;
            schemas = lappend_oid(schemas, get_namespace_oid(schema, true));
        }
        return schemas;
    }
    return lappend_oid(fetch_search_path(false), routine->pronamespace);
}

class BodyAuditor : public Auditor {
public:
    BodyAuditor(const HintedText& body, List* schemas) : sketch_(body), schemas_(schemas) {
        for (const FoundHint& hint : body.hints())
            visit_placed(hint);
        for (const FoundHint& hint : body.named_hints())
            visit_named(hint);
        for (const FoundHint& hint : body.switched_off_hints())
            result.has_line_comment_hint |= sketch_.reference_before(hint) != nullptr || hint.is_in_option;
    }

private:
    void visit_placed(const FoundHint& hint) {
        if (const SketchedReference* reference = sketch_.reference_before(hint))
            apply(hint, *reference);
        else if (hint.kind == CommentKind::Locking && !hint.has_other_words)
            result.has_bad_hint |= hint.fault != HintFault::None || !hint.hints.empty();
    }

    void visit_named(const FoundHint& hint) {
        if (hint.is_in_sentence)
            return;
        const ContextArray<const SketchedReference*> references = sketch_.references_named_by(hint);
        result.has_bad_hint |= references.empty();
        for (const SketchedReference* reference : references)
            apply(hint, *reference);
    }

    void apply(const FoundHint& hint, const SketchedReference& reference) {
        result.has_line_comment_hint |= hint.is_in_line_comment();
        result.has_bad_hint |= hint.fault != HintFault::None || find_conflict(hint.hints) ||
                               hint.hints.has(Hint::ScrollLocks) ||
                               !(hint.hints & hints_refused_on_target(reference.command)).empty();
        follow(resolve(reference.name), hint.hints);
    }

    // Unlike RangeVarGetRelid(), it needs no right to the schema.
    Oid resolve(const RangeVar* name) const {
        ListCell* cell = nullptr;
        foreach (cell,
                 name->schemaname != nullptr ? list_make1_oid(get_namespace_oid(name->schemaname, true)) : schemas_) {
            if (const Oid relation = get_relname_relid(name->relname, lfirst_oid(cell)); OidIsValid(relation))
                return relation;
        }
        return InvalidOid;
    }

    BodySketch sketch_;
    List* schemas_;
};

} // namespace

HintAudit audit_routine(Oid routine) {
    HeapTuple row = SearchSysCache1(PROCOID, ObjectIdGetDatum(routine));
    if (!HeapTupleIsValid(row))
        return {};
    const char* body = text_of(PROCOID, row, Anum_pg_proc_prosrc);
    const bool may_have_hints = body != nullptr && may_hold_hint(body);
    List* schemas = may_have_hints ? schemas_searched_by(row) : NIL;
    ReleaseSysCache(row);
    const HintedText* text = nullptr;
    if (!may_have_hints || !try_to_read([&] { text = make_in_context<HintedText>(body, body); }))
        return {};
    return BodyAuditor(*text, schemas).result;
}

HintAudit audit_view(Oid view) {
    Auditor auditor;
    ListCell* cell = nullptr;
    foreach (cell, relations_of_view(view)) {
        auto* entry = lfirst_node(RangeTblEntry, cell);
        StoredHints stored;
        if (try_to_read([&] { stored = take_stored_hints(entry); }))
            auditor.follow(entry->relid, stored.hints);
        else
            auditor.result.has_bad_hint = true;
    }
    return auditor.result;
}

} // namespace mssql_locks
