// Which rows a query wants of a table or a join: all or only the first few, and in which order.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// What a plan that passes fewer rows may cost more than its rival. So a small table is never scanned where an index
// can seek, and a large one still can be.
inline constexpr Cost kWorthOfSeek = 2000;
inline constexpr Cost kWorthOfOrder = 1000; // a sort reads every row before LIMIT stops it

// What a LIMIT is taken to be if it is not known until the statement runs.
inline constexpr double kAssumedLimit = 10;

bool has_unknown_limit(const PlannerInfo* root);

// With a prohibitive charge for each node that a setting such as enable_seqscan forbids.
Cost cost_of(const Path* path, double share_read = 1);

class Demand {
public:
    Demand(const PlannerInfo* root, const RelOptInfo* relation);

    bool stops_early() const { return wanted_rows_ > 0; }

    // False if no order is wanted.
    bool is_in_order(const Path* path) const;

    // The part of its rows that the path will be asked for, at worst.
    double share_read(const Path* path) const { return is_whole_query_ ? least_share_read(path) : 1; }

    // Whether the first costs no more than the second and the allowance, whatever the other tables filter out.
    bool can_afford(const Path* path, const Path* rival, Cost allowance) const;

private:
    double least_share_read(const Path* path) const;

    const PlannerInfo* root_;
    double wanted_rows_; // 0 for all
    bool is_whole_query_;
};

} // namespace mssql_locks
