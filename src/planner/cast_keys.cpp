#include "mssql_locks/planner/cast_keys.hpp"

extern "C" {
#include "catalog/pg_opfamily.h"
}

namespace mssql_locks {

namespace {

template <class... Arguments>
Expr* call(Oid function, Oid result_type, Arguments*... arguments) {
    List* list = NIL;
    ((list = lappend(list, arguments)), ...);
    return &makeFuncExpr(function, result_type, list, InvalidOid, InvalidOid, COERCE_EXPLICIT_CALL)->xpr;
}

struct Limits {
    const char* least;
    const char* greatest;
};

constexpr Limits kBigint = {"-9223372036854775808", "9223372036854775807"};
constexpr Limits kBeyondBigint = {"-1e19", "1e19"}; // where rounding and adding cannot overflow

Const* number(const char* digits) {
    const Datum value =
        DirectFunctionCall3(numeric_in, CStringGetDatum(digits), ObjectIdGetDatum(InvalidOid), Int32GetDatum(-1));
    return makeConst(NUMERICOID, -1, InvalidOid, -1, value, false, false);
}

// NaN is greater than every number here too.
Expr* clamped(Expr* value, Limits limits) {
    return call(F_NUMERIC_SMALLER, NUMERICOID, call(F_NUMERIC_LARGER, NUMERICOID, value, number(limits.least)),
                number(limits.greatest));
}

// NULL unless the value is a bigint. No CASE, which would hide the current element of a list from its branches.
Expr* exact_integer(Expr* value) {
    Expr* whole = call(F_FLOOR_NUMERIC, NUMERICOID, clamped(value, kBigint));
    Expr* true_or_null =
        make_orclause(list_make2(call(F_NUMERIC_EQ, BOOLOID, whole, value), makeBoolConst(false, true)));
    return call(F_INT48MUL, INT8OID, call(F_INT4_BOOL, INT4OID, true_or_null), call(F_INT8_NUMERIC, INT8OID, whole));
}

// The nearest bigint on one side of the value, or the last that there is.
Expr* nearest_integer(Expr* value, bool is_above, bool may_be_equal) {
    Expr* bound =
        call(is_above == may_be_equal ? F_CEIL_NUMERIC : F_FLOOR_NUMERIC, NUMERICOID, clamped(value, kBeyondBigint));
    if (!may_be_equal)
        bound = call(F_NUMERIC_ADD, NUMERICOID, bound, number(is_above ? "1" : "-1"));
    return call(F_INT8_NUMERIC, INT8OID, clamped(bound, kBigint));
}

Expr* as_padded(Expr* value) {
    return &makeRelabelType(value, BPCHAROID, -1, exprCollation(reinterpret_cast<Node*>(value)), COERCE_IMPLICIT_CAST)
                ->xpr;
}

// Converts the value, or each in the list.
Expr* converted(const Comparison& comparison, Oid element_type, Oid list_type, Expr* (*convert)(Expr*)) {
    if (!comparison.is_list)
        return convert(comparison.value);
    CaseTestExpr* element = makeNode(CaseTestExpr);
    element->typeId = element_type;
    element->typeMod = -1;
    ArrayCoerceExpr* list = makeNode(ArrayCoerceExpr);
    list->arg = comparison.value;
    list->elemexpr = convert(&element->xpr);
    list->resulttype = list_type;
    list->resulttypmod = -1;
    list->resultcollid = exprCollation(reinterpret_cast<Node*>(comparison.value));
    list->coerceformat = COERCE_EXPLICIT_CAST;
    list->location = -1;
    return &list->xpr;
}

List* integer_conditions(const Comparison& comparison, Expr* key) {
    const auto condition = [&](int16 strategy, Expr* value) {
        const Oid operation = get_opfamily_member(
            INTEGER_BTREE_FAM_OID, getBaseType(exprType(reinterpret_cast<Node*>(key))), INT8OID, strategy);
        return OidIsValid(operation)
                   ? list_make1(make_condition({operation, InvalidOid, key, value, comparison.is_list}))
                   : NIL;
    };
    const Oid test = get_opcode(comparison.operation);
    if (test == F_NUMERIC_EQ)
        return condition(BTEqualStrategyNumber, converted(comparison, NUMERICOID, INT8ARRAYOID, exact_integer));
    if (!comparison.is_list && (test == F_NUMERIC_GE || test == F_NUMERIC_GT))
        return condition(BTGreaterEqualStrategyNumber, nearest_integer(comparison.value, true, test == F_NUMERIC_GE));
    if (!comparison.is_list && (test == F_NUMERIC_LE || test == F_NUMERIC_LT))
        return condition(BTLessEqualStrategyNumber, nearest_integer(comparison.value, false, test == F_NUMERIC_LE));
    return NIL;
}

// The conversion drops trailing blanks, and so does a comparison of char(n). That keeps equal bytes equal, but not
// every order, nor what a nondeterministic collation holds equal.
List* padded_conditions(const Comparison& comparison, Expr* key) {
    if (get_opcode(comparison.operation) != F_TEXTEQ || !OidIsValid(comparison.collation) ||
        !get_collation_isdeterministic(comparison.collation))
        return NIL;
    // Equal bytes are equal under the key's own collation too, which is that of its indexes.
    return list_make1(
        make_condition({get_opfamily_member(BPCHAR_BTREE_FAM_OID, BPCHAROID, BPCHAROID, BTEqualStrategyNumber),
                        exprCollation(reinterpret_cast<Node*>(key)), key,
                        converted(comparison, TEXTOID, BPCHARARRAYOID, as_padded), comparison.is_list}));
}

} // namespace

bool is_cast_key(const Expr* operand) {
    const Oid function = is_funcclause(operand) ? castNode(FuncExpr, operand)->funcid : InvalidOid;
    return function == F_NUMERIC_INT2 || function == F_NUMERIC_INT4 || function == F_NUMERIC_INT8 ||
           function == F_TEXT_BPCHAR;
}

List* key_conditions_implied_by(const Comparison& comparison) {
    const auto* cast = castNode(FuncExpr, comparison.column);
    auto* key = static_cast<Expr*>(linitial(cast->args));
    return cast->funcid == F_TEXT_BPCHAR ? padded_conditions(comparison, key) : integer_conditions(comparison, key);
}

} // namespace mssql_locks
