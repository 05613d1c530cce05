// How much of a table a path passes. It locks, or waits for, all of that, which PostgreSQL's costs know nothing of.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

enum class Extent : std::uint8_t { OneRow, Seek, Scan };

struct Reach {
    Extent extent = Extent::Scan;
    Selectivity share = 1;
    List* conditions = NIL; // that every row passed is known to meet, to be compared by address
    int key_columns = 0;    // that a B-tree seeks on
    bool is_btree = true;   // any other kind of index costs a table lock at SERIALIZABLE
    int branches = 1;
};

// A B-tree seeks on equalities on its leading columns, and then on one more column. The other clauses only filter.
List* clauses_sought_on(const PlannerInfo* root, const IndexPath* path);

Reach reach_of(PlannerInfo* root, const IndexPath* path);

// Of a bitmap that is the intersection of two, and of one that is their union.
Reach reach_of_both(const Reach& a, const Reach& b);
Reach reach_of_either(const Reach& a, const Reach& b);

// Whether the first meets every condition that the second does.
bool is_within(const Reach& a, const Reach& b);

// Statistics decide only where the conditions do not.
bool passes_less(const Reach& a, const Reach& b);

} // namespace mssql_locks
