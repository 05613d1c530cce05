#include "mssql_locks/planner/comparison.hpp"

extern "C" {
#include "optimizer/optimizer.h"
}

namespace mssql_locks {

Expr* make_condition(const Comparison& comparison) {
    auto* value = reinterpret_cast<Expr*>(eval_const_expressions(nullptr, reinterpret_cast<Node*>(comparison.value)));
    if (!comparison.is_list) {
        Expr* single = make_opclause(comparison.operation, BOOLOID, false, comparison.column, value, InvalidOid,
                                     comparison.collation);
        set_opfuncid(castNode(OpExpr, single));
        return single;
    }
    ScalarArrayOpExpr* list = makeNode(ScalarArrayOpExpr);
    list->opno = comparison.operation;
    list->opfuncid = get_opcode(comparison.operation);
    list->useOr = true;
    list->inputcollid = comparison.collation;
    list->args = list_make2(comparison.column, value);
    list->location = -1;
    return &list->xpr;
}

} // namespace mssql_locks
