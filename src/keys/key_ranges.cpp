#include "mssql_locks/keys/key_ranges.hpp"

namespace mssql_locks {

namespace {

bool has_flag(const ScanKeyData& key, int flag) {
    return (key.sk_flags & flag) != 0;
}

bool is_inclusive(const ScanKeyData& key) {
    return key.sk_strategy == BTLessEqualStrategyNumber || key.sk_strategy == BTGreaterEqualStrategyNumber;
}

ScanKey members_of(const ScanKeyData& header) {
    return reinterpret_cast<ScanKey>(DatumGetPointer(header.sk_argument));
}

struct ElementOrder {
    FmgrInfo* compare;
    Oid collation;
    bool reversed;
};

int compare_elements(const void* a, const void* b, void* argument) {
    const auto* order = static_cast<ElementOrder*>(argument);
    return DatumGetInt32(FunctionCall2Coll(order->compare, order->collation,
                                           *static_cast<const Datum*>(order->reversed ? b : a),
                                           *static_cast<const Datum*>(order->reversed ? a : b)));
}

} // namespace

KeyRanges::KeyRanges(Relation index, const IndexDefinition& definition, ScanKey keys, int key_count)
    : index_(index), definition_(definition), keys_(keys), key_count_(key_count),
      enforced_(allocate_array<bool>(key_count)), bound_comparisons_(allocate_array<FmgrInfo*>(key_count)),
      equalities_(allocate_array<Equality>(definition.key_count)), low_(index), high_(index) {
    while (equality_count_ < definition.key_count && take_equality(equality_count_))
        ++equality_count_;
    classify_bounds();
    find_filters();
}

// InvalidOid stands for the column's own type. Null if the operator family has no such function.
FmgrInfo* KeyRanges::comparison(int column, Oid left_type, Oid right_type) const {
    const Oid own_type = index_->rd_opcintype[column];
    left_type = OidIsValid(left_type) ? left_type : own_type;
    right_type = OidIsValid(right_type) ? right_type : own_type;
    if (left_type == own_type && right_type == own_type)
        return index_getprocinfo(index_, static_cast<AttrNumber>(column + 1), BTORDER_PROC);
    const Oid function = get_opfamily_proc(index_->rd_opfamily[column], left_type, right_type, BTORDER_PROC);
    if (!OidIsValid(function))
        return nullptr;
    auto* info = make_in_context<FmgrInfo>();
    fmgr_info(function, info);
    return info;
}

// A single value is preferred to a list.
bool KeyRanges::take_equality(int column) {
    Equality& equality = equalities_[column];
    for (ScanKey key = keys_; key != keys_ + key_count_; ++key) {
        if (key->sk_attno != column + 1 ||
            !(key->sk_strategy == BTEqualStrategyNumber || has_flag(*key, SK_SEARCHNULL)))
            continue;
        FmgrInfo* compare = comparison(column, InvalidOid, key->sk_subtype);
        const bool is_list = has_flag(*key, SK_SEARCHARRAY);
        if (compare == nullptr || (is_list && comparison(column, key->sk_subtype, key->sk_subtype) == nullptr))
            continue;
        if (equality.key == nullptr || (has_flag(*equality.key, SK_SEARCHARRAY) && !is_list))
            equality = {key, compare, nullptr, 0, 0};
    }
    if (equality.key != nullptr)
        enforced_[equality.key - keys_] = true;
    return equality.key != nullptr;
}

bool KeyRanges::is_bound(const ScanKeyData& key) const {
    return bound_comparisons_[&key - keys_] != nullptr;
}

// In the index's order, that is.
bool KeyRanges::bounds_from_below(const ScanKeyData& key) const {
    const bool descending = (index_->rd_indoption[equality_count_] & INDOPTION_DESC) != 0;
    return (key.sk_strategy > BTEqualStrategyNumber) != descending;
}

void KeyRanges::classify_bounds() {
    std::array<int, 2> per_side{};
    for (int i = 0; i < key_count_; ++i) {
        const ScanKeyData& key = keys_[i];
        if (key.sk_attno != equality_count_ + 1 || has_flag(key, SK_SEARCHNULL))
            continue;
        excludes_nulls_ = true;
        enforced_[i] = has_flag(key, SK_SEARCHNOTNULL);
        if (enforced_[i] || key.sk_strategy == BTEqualStrategyNumber ||
            (has_flag(key, SK_SEARCHARRAY) && comparison(equality_count_, key.sk_subtype, key.sk_subtype) == nullptr))
            continue;
        const Oid type = has_flag(key, SK_ROW_HEADER) ? members_of(key)->sk_subtype : key.sk_subtype;
        bound_comparisons_[i] = comparison(equality_count_, InvalidOid, type);
        per_side[bounds_from_below(key) ? 0 : 1] += is_bound(key) ? 1 : 0;
    }
    for (int i = 0; i < key_count_; ++i) {
        if (is_bound(keys_[i]))
            enforced_[i] = per_side[bounds_from_below(keys_[i]) ? 0 : 1] == 1 && !has_flag(keys_[i], SK_ROW_HEADER);
    }
}

void KeyRanges::find_filters() {
    for (ScanKey key = keys_; key != keys_ + key_count_; ++key) {
        if (enforces(static_cast<int>(key - keys_)) || is_bound(*key) || has_flag(*key, SK_ROW_HEADER))
            continue;
        const int column = key->sk_attno - 1;
        const bool is_list = has_flag(*key, SK_SEARCHARRAY);
        FmgrInfo* compare = is_list ? comparison(column, InvalidOid, key->sk_subtype) : nullptr;
        if (!is_list || (key->sk_strategy == BTEqualStrategyNumber && compare != nullptr &&
                         comparison(column, key->sk_subtype, key->sk_subtype) != nullptr))
            filters_.push_back({key, compare, nullptr, 0, 0});
    }
}

bool KeyRanges::fails_filter(IndexTuple entry) const {
    return std::any_of(filters_.begin(), filters_.end(), [&](const Equality& filter) {
        ScanKeyData& key = *filter.key;
        bool is_null = false;
        const Datum value = index_getattr(entry, key.sk_attno, RelationGetDescr(index_), &is_null);
        if (has_flag(key, SK_SEARCHNULL | SK_SEARCHNOTNULL))
            return is_null != has_flag(key, SK_SEARCHNULL);
        if (is_null || has_flag(key, SK_ISNULL))
            return true;
        if (!has_flag(key, SK_SEARCHARRAY))
            return !DatumGetBool(FunctionCall2Coll(&key.sk_func, key.sk_collation, value, key.sk_argument));
        const auto order_against = [&](Datum element) {
            return DatumGetInt32(
                FunctionCall2Coll(filter.compare, index_->rd_indcollation[key.sk_attno - 1], value, element));
        };
        Datum* end = filter.values + filter.count;
        const Datum* nearest =
            std::partition_point(filter.values, end, [&](Datum element) { return order_against(element) > 0; });
        return nearest == end || order_against(*nearest) != 0;
    });
}

// Leaves the distinct values in the order of the walk.
void KeyRanges::load_values(Equality& equality, int column, bool backward) {
    ScanKeyData& key = *equality.key;
    equality.current = 0;
    equality.values = &key.sk_argument;
    equality.count = has_flag(key, SK_ISNULL) && !has_flag(key, SK_SEARCHNULL) ? 0 : 1;
    if (equality.count == 0 || !has_flag(key, SK_SEARCHARRAY))
        return;

    ArrayType* array = DatumGetArrayTypeP(key.sk_argument);
    int16 length = 0;
    bool by_value = false;
    char alignment = 0;
    bool* nulls = nullptr;
    int count = 0;
    get_typlenbyvalalign(ARR_ELEMTYPE(array), &length, &by_value, &alignment);
    deconstruct_array(array, ARR_ELEMTYPE(array), length, by_value, alignment, &equality.values, &nulls, &count);
    Datum* end = equality.values;
    for (int i = 0; i < count; ++i) {
        if (!nulls[i])
            *end++ = equality.values[i];
    }
    const bool descending = (index_->rd_indoption[column] & INDOPTION_DESC) != 0;
    ElementOrder order{comparison(column, key.sk_subtype, key.sk_subtype), index_->rd_indcollation[column],
                       descending != backward};
    qsort_arg(equality.values, end - equality.values, sizeof(Datum), compare_elements, &order);
    end = std::unique(equality.values, end, [&](Datum a, Datum b) { return compare_elements(&a, &b, &order) == 0; });
    equality.count = static_cast<int>(end - equality.values);
}

// "x > ANY (...)" comes to the one value that lets most through. That is null if there is none.
ScanKey KeyRanges::loosest_in(ScanKey list, bool from_below) {
    Equality all{list, nullptr, nullptr, 0, 0};
    load_values(all, equality_count_, !from_below);
    auto* single = make_in_context<ScanKeyData>(*list);
    single->sk_flags = all.count == 0 ? SK_ISNULL : 0;
    single->sk_argument = all.count == 0 ? 0 : all.values[0];
    return single;
}

// Either will do where they cannot be compared: neither is then taken to be enforced.
ScanKey KeyRanges::tighter(ScanKey a, ScanKey b, bool from_below) const {
    if (has_flag(*a, SK_ROW_HEADER) || has_flag(*b, SK_ROW_HEADER))
        return has_flag(*b, SK_ROW_HEADER) ? b : a;
    FmgrInfo* compare = comparison(equality_count_, a->sk_subtype, b->sk_subtype);
    if (compare == nullptr)
        return a;
    const int32 order = DatumGetInt32(
        FunctionCall2Coll(compare, index_->rd_indcollation[equality_count_], a->sk_argument, b->sk_argument));
    if (order == 0)
        return is_inclusive(*a) ? b : a;
    const bool descending = (index_->rd_indoption[equality_count_] & INDOPTION_DESC) != 0;
    return (order > 0) == (from_below != descending) ? a : b;
}

// (a, b) > (1, 2) seeks on as many of its columns as follow each other, in one direction, in the index.
void KeyRanges::set_row_bound(Position& position, const ScanKeyData& header, bool from_below) {
    const int direction = index_->rd_indoption[equality_count_] & INDOPTION_DESC;
    int column = equality_count_;
    for (ScanKey member = members_of(header);; ++member) {
        const bool continues = member->sk_attno == column + 1 && !has_flag(*member, SK_ISNULL) &&
                               (index_->rd_indoption[column] & INDOPTION_DESC) == direction;
        if (!continues) {
            position.set_extent(column, !from_below);
            return;
        }
        // A member of a row comparison carries the ordering function, not an operator.
        position.set_column(column++, member->sk_argument, false, &member->sk_func);
        if (has_flag(*member, SK_ROW_END)) {
            position.set_extent(column, is_inclusive(header) != from_below);
            return;
        }
    }
}

// False if nothing can match.
bool KeyRanges::set_bound(Position& position, bool from_below) {
    const int column = equality_count_;
    ScanKey best = nullptr;
    FmgrInfo* compare = nullptr;
    for (int i = 0; i < key_count_; ++i) {
        if (!is_bound(keys_[i]) || bounds_from_below(keys_[i]) != from_below)
            continue;
        ScanKey key = has_flag(keys_[i], SK_SEARCHARRAY) ? loosest_in(&keys_[i], from_below) : &keys_[i];
        if (has_flag(has_flag(*key, SK_ROW_HEADER) ? *members_of(*key) : *key, SK_ISNULL))
            return false;
        best = best == nullptr ? key : tighter(best, key, from_below);
        compare = best == key ? bound_comparisons_[i] : compare;
    }

    if (best != nullptr && has_flag(*best, SK_ROW_HEADER)) {
        set_row_bound(position, *best, from_below);
    } else if (best != nullptr) {
        position.set_column(column, best->sk_argument, false, compare);
        position.set_extent(column + 1, is_inclusive(*best) != from_below);
    } else if (excludes_nulls_ && ((index_->rd_indoption[column] & INDOPTION_NULLS_FIRST) != 0) == from_below) {
        position.set_column(column, 0, true);
        position.set_extent(column + 1, from_below);
    } else {
        position.set_extent(column, !from_below);
    }
    return true;
}

void KeyRanges::start(bool backward) {
    is_started_ = false;
    is_finished_ = !set_bound(low_, true) || !set_bound(high_, false);
    for (int column = 0; column < equality_count_; ++column) {
        load_values(equalities_[column], column, backward);
        is_finished_ = is_finished_ || equalities_[column].count == 0;
    }
    for (Equality& filter : filters_) {
        const int column = filter.key->sk_attno - 1;
        load_values(filter, column, (index_->rd_indoption[column] & INDOPTION_DESC) != 0);
    }
}

bool KeyRanges::next() {
    if (std::exchange(is_started_, true) && !is_finished_) {
        int column = equality_count_ - 1;
        for (; column >= 0 && ++equalities_[column].current == equalities_[column].count; --column)
            equalities_[column].current = 0;
        is_finished_ = column < 0;
    }
    for (int column = 0; column < equality_count_ && !is_finished_; ++column) {
        const Equality& equality = equalities_[column];
        const bool is_null = has_flag(*equality.key, SK_SEARCHNULL);
        low_.set_column(column, equality.values[equality.current], is_null, equality.compare);
        high_.set_column(column, equality.values[equality.current], is_null, equality.compare);
    }
    return !is_finished_;
}

bool KeyRanges::is_single() const {
    if (equality_count_ < definition_.key_count || !definition_.is_unique || !definition_.is_immediate)
        return false;
    for (int column = 0; column < equality_count_; ++column) {
        if (has_flag(*equalities_[column].key, SK_SEARCHNULL) && definition_.nulls_are_distinct)
            return false;
    }
    return true;
}

} // namespace mssql_locks
