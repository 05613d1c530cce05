// Turns scan keys into the stretches of a B-tree that they select, in index order.
//
// Equalities and IN lists on the leading columns, and then bounds on one more, make the ranges. The other keys
// can rule an entry out, but the caller must test them against each row.
#pragma once

#include "mssql_locks/keys/leaf_cursor.hpp"

namespace mssql_locks {

class KeyRanges {
public:
    // The keys are as ExecIndexBuildScanKeys() makes them. Their values are not read until start().
    KeyRanges(Relation index, const IndexDefinition& definition, ScanKey keys, int key_count);

    // Whether every entry in the ranges satisfies the key.
    bool enforces(int key) const { return enforced_[key]; }

    // What this allocates in the current memory context must last until the next start().
    void start(bool backward);

    // Moves to the next range in the direction of the walk; false after the last.
    bool next();

    const Position& low() const { return low_; }
    const Position& high() const { return high_; }

    // Whether the range is one value of a unique key.
    bool is_single() const;

    // Whether an entry within the ranges fails one of the other keys.
    bool rules_out(IndexTuple entry) const { return unlikely(!filters_.empty()) && fails_filter(entry); }

private:
    struct Equality {
        ScanKey key;
        FmgrInfo* compare;
        Datum* values;
        int count;
        int current;
    };

    bool take_equality(int column);
    void classify_bounds();
    void find_filters();
    bool fails_filter(IndexTuple entry) const;
    bool bounds_from_below(const ScanKeyData& key) const;
    bool is_bound(const ScanKeyData& key) const;
    FmgrInfo* comparison(int column, Oid left_type, Oid right_type) const;
    void load_values(Equality& equality, int column, bool backward);
    bool set_bound(Position& position, bool from_below);
    ScanKey loosest_in(ScanKey list, bool from_below);
    ScanKey tighter(ScanKey a, ScanKey b, bool from_below) const;
    void set_row_bound(Position& position, const ScanKeyData& header, bool from_below);

    Relation index_;
    const IndexDefinition& definition_;
    ScanKey keys_;
    int key_count_;
    bool* enforced_;
    FmgrInfo** bound_comparisons_;
    Equality* equalities_;
    int equality_count_ = 0;
    ContextArray<Equality> filters_; // a list's values ascend, and no other key has any
    bool excludes_nulls_ = false;
    Position low_;
    Position high_;
    bool is_started_ = false;
    bool is_finished_ = false;
};

} // namespace mssql_locks
