#include "mssql_locks/keys/distance_order.hpp"

namespace mssql_locks {

DistanceOrder::DistanceOrder(List* expressions, List* operators, PlanState* node)
    : count_(list_length(expressions)), columns_(allocate_array<Column>(count_)), context_(node->ps_ExprContext),
      home_(CurrentMemoryContext) {
    for (int i = 0; i < count_; ++i) {
        Column& column = columns_[i];
        auto* expression = static_cast<Node*>(list_nth(expressions, i));
        column.expression = ExecInitExpr(reinterpret_cast<Expr*>(expression), node);
        column.order.ssup_cxt = home_;
        column.order.ssup_collation = exprCollation(expression);
        PrepareSortSupportFromOrderingOp(list_nth_oid(operators, i), &column.order);
        get_typlenbyval(exprType(expression), &column.length, &column.by_value);
    }
}

int DistanceOrder::compare(const Distance& a, const Distance& b) const {
    int order = 0;
    for (int i = 0; i < count_ && order == 0; ++i)
        order = ApplySortComparator(a.values[i], a.nulls[i], b.values[i], b.nulls[i], &columns_[i].order);
    return order;
}

Distance DistanceOrder::allocate() const {
    MemoryContext outer = MemoryContextSwitchTo(home_);
    const Distance distance{allocate_array<Datum>(count_), allocate_array<bool>(count_)};
    std::fill_n(distance.nulls, count_, true);
    MemoryContextSwitchTo(outer);
    return distance;
}

void DistanceOrder::set(Distance& to, int position, Datum value, bool is_null) const {
    const Column& column = columns_[position];
    if (!column.by_value && !to.nulls[position])
        pfree(DatumGetPointer(to.values[position]));
    MemoryContext outer = MemoryContextSwitchTo(home_);
    to.nulls[position] = true;
    to.values[position] = is_null ? 0 : datumCopy(value, column.by_value, column.length);
    to.nulls[position] = is_null;
    MemoryContextSwitchTo(outer);
}

void DistanceOrder::copy(const Distance& from, Distance& to) const {
    for (int i = 0; i < count_; ++i)
        set(to, i, from.values[i], from.nulls[i]);
}

void DistanceOrder::measure(Distance& to) const {
    for (int i = 0; i < count_; ++i) {
        bool is_null = false;
        const Datum value = ExecEvalExprSwitchContext(columns_[i].expression, context_, &is_null);
        set(to, i, value, is_null);
    }
}

void DistanceOrder::free(Distance& distance) const {
    for (int i = 0; i < count_; ++i)
        set(distance, i, 0, true);
    pfree(distance.values);
    pfree(distance.nulls);
}

} // namespace mssql_locks
