// The ORDER BY of a nearest-neighbour search.
#pragma once

#include "mssql_locks/backend/fence.hpp"

extern "C" {
#include "utils/sortsupport.h"
}

namespace mssql_locks {

struct Distance {
    Datum* values;
    bool* nulls;
};

class DistanceOrder {
public:
    // The expressions are over the row in the context's scan slot, and the operators sort their values.
    DistanceOrder(List* expressions, List* operators, PlanState* node);

    bool is_empty() const { return count_ == 0; }
    int compare(const Distance& a, const Distance& b) const;

    Distance allocate() const;
    // Both overwrite what allocate() has made.
    void copy(const Distance& from, Distance& to) const;
    void measure(Distance& to) const;
    void free(Distance& distance) const;

private:
    struct Column {
        ExprState* expression;
        SortSupportData order;
        int16 length;
        bool by_value;
    };

    void set(Distance& to, int position, Datum value, bool is_null) const;

    int count_;
    Column* columns_;
    ExprContext* context_;
    MemoryContext home_;
};

} // namespace mssql_locks
