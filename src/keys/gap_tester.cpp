#include "mssql_locks/keys/gap_tester.hpp"

#include "mssql_locks/backend/insertions.hpp"
#include "mssql_locks/keys/key_lookup.hpp"
#include "mssql_locks/keys/unlocked_changes.hpp"

namespace mssql_locks {

namespace {

// A rollback to a savepoint takes a key away together with its lock, while its inserter goes on guarding the gap from
// the key above. The key goes first, so one that is there after its test was there during it.
bool is_still_key(VersionReader& reader, Version version) {
    return version.created != Actor::Pending || (reader.reread(version) && version.created != Actor::Nobody);
}

KeyValues value_of(const NewKey& key) {
    KeyValues value;
    std::copy_n(key.values, key.definition.key_count, value.values.begin());
    std::copy_n(key.nulls, key.definition.key_count, value.nulls.begin());
    return value;
}

bool may_have_unlocked_twin(const NewKey& key) {
    return !key.name.may_have_duplicates && may_others_lock_transactions();
}

} // namespace

struct GapTester::Search {
    const NewKey& key;
    LeafCursor cursor;
    VersionReader reader;
    TupleTableSlot* slot;
    Verdict verdict;
};

void GapTester::test_key(Search& search, std::uint64_t identity, Mode mode) {
    const LockPath path = keys_.table().key_path(search.key.definition, identity);
    search.verdict.splits_own_range =
        search.verdict.splits_own_range || (mode == Mode::RangeIN && guards_gap_below(path.resource));
    const Attempt attempt = try_lock({path, mode, Lifetime::Pinned, reference_});
    if (attempt.granted())
        unpin(reference_, attempt.acquired.pin);
    else
        search.verdict.blocked_at = {path, mode};
}

// A duplicate may be named after the place of a version. A transaction that has updated the row may hold its lock
// under the name of any version since the committed one, and all those in one page share the entry.
void GapTester::test_names(Search& search, const KeyValues& value, Version version) {
    const IndexDefinition& definition = search.key.definition;
    for (;;) {
        const EntryName name = keys_.entry_name(definition, value.values.data(), value.nulls.data(), search.slot);
        test_key(search, name.identity, Mode::RangeIN);
        if (search.verdict.blocked_at || !keys_.table().names_rows_by_place() || !name.may_have_duplicates ||
            !search.reader.follow(version))
            return;
        search.reader.store(search.slot);
    }
}

// Tests the keys that have the value under the cursor, and returns whether that ends the search. Duplicates change
// order, so a reader's lock may be on any of them; its announcement tells us when they are worth going through.
bool GapTester::test_group(Search& search, bool is_own_value) {
    const IndexDefinition& definition = search.key.definition;
    KeyValues value;
    KeyValues other;
    read_entry_values(search.key.index, CopyIndexTuple(search.cursor.entry()), value);
    const EntryName name = keys_.entry_name(definition, value.values.data(), value.nulls.data(), nullptr);
    const bool is_watched =
        !name.may_have_duplicates || is_announced(unknown_value_topic(definition.topic)) ||
        is_announced((is_own_value ? among_value_topic : below_value_topic)(definition.topic, name.value_hash));

    bool has_key = false;
    do {
        CHECK_FOR_INTERRUPTS();
        if (std::optional<Version> key =
                read_live_key(search.cursor, search.reader, keys_, definition, value, search.slot)) {
            // A unique key that is there already makes no new gap: its own lock is all it takes.
            if (is_own_value && !name.may_have_duplicates)
                test_key(search, name.identity, Mode::X);
            else if (is_watched)
                test_names(search, value, *key);
            if (search.verdict.blocked_at)
                return true;
            has_key = has_key || is_still_key(search.reader, *key);
            if (has_key && (!is_watched || !name.may_have_duplicates))
                return true;
        }
        if (search.cursor.has_entry())
            read_entry_values(search.key.index, search.cursor.entry(), other);
    } while (search.cursor.has_entry() && are_equal(definition, other, value));
    return has_key && !is_own_value;
}

GapTester::Verdict GapTester::test_gap(const NewKey& key, bool has_entry) {
    const GapTopic topic = key.definition.topic;
    if (!is_announced(topic))
        return {};
    if (scratch_ == nullptr)
        scratch_ = AllocSetContextCreate(home_, "mssql_locks gap test", ALLOCSET_DEFAULT_SIZES);
    MemoryContext outer = MemoryContextSwitchTo(scratch_);

    const KeyValues value = value_of(key);
    const bool skips_own_value =
        key.name.may_have_duplicates
            ? !is_announced(unknown_value_topic(topic)) && !is_announced(among_value_topic(topic, key.name.value_hash))
            : has_entry;
    Position start(key.index);
    Position end(key.index);
    start.set(value, skips_own_value);
    end.set(value, true);

    Search search{key, LeafCursor(key.index), VersionReader(table_, GetActiveSnapshot()),
                  MakeSingleTupleTableSlot(keys_.table().descriptor, &TTSOpsBufferHeapTuple), Verdict{}};
    search.cursor.seek(start, &end, false);
    bool is_over = false;
    while (!is_over && search.cursor.has_entry())
        is_over = test_group(search, !search.cursor.is_past_limit());
    if (!is_over)
        test_key(search, kEndKey, Mode::RangeIN);

    search.cursor.flush();
    search.reader.release();
    ExecDropSingleTupleTableSlot(search.slot);
    MemoryContextSwitchTo(outer);
    MemoryContextReset(scratch_);
    return search.verdict;
}

// We have the key's lock, but a transaction that is adding or removing the same key may have given that back.
std::optional<LockRequest> GapTester::find_unlocked_twin(const NewKey& key) const {
    const std::optional<ResourceId> transaction =
        may_have_unlocked_twin(key) ? transaction_guarding_key(table_, key.index, key.definition, value_of(key))
                                    : std::nullopt;
    if (!transaction)
        return std::nullopt;
    const ResourceId twin = keys_.table().key_path(key.definition, key.name.identity).resource;
    return request_to_await(*transaction, {twin, true}, reference_);
}

// Returns what to wait for, unless the key is locked.
std::optional<LockRequest> GapTester::try_to_lock(const NewKey& key, bool splits_own_range, Mode& granted) {
    LockRequest request{keys_.table().key_path(key.definition, key.name.identity, key.page), Mode::X, key.lifetime,
                        reference_};
    request.is_for_change = key.page != kNoPage;
    // The new key takes over the lower part of the gap.
    if (splits_own_range) {
        request.mode = Mode::RangeXX;
        announce_gap_interest(below_value_topic(key.definition.topic, key.name.value_hash));
    }
    const bool lasts = key.needs_lock || splits_own_range;
    if (!lasts || may_have_unlocked_twin(key))
        request.lifetime = Lifetime::Pinned;
    const Attempt attempt = try_lock(request);
    if (!attempt.granted())
        return request;
    unpin(reference_, std::exchange(pin_, attempt.acquired.pin));
    granted = attempt.acquired.mode;
    const std::optional<LockRequest> transaction = find_unlocked_twin(key);
    if (transaction || !lasts || request.lifetime == key.lifetime)
        return transaction;
    // The pin makes this certain to be granted.
    request.lifetime = key.lifetime;
    take_lock(request, timeout_);
    return std::nullopt;
}

// We wait for one thing at a time, holding neither the gap nor the key: whoever has one may need the other.
Mode GapTester::admit(const NewKey& key) {
    for (;;) {
        begin_insertion(key.definition.topic, key.definition.has_user_code);
        const Verdict verdict = test_gap(key);
        Mode granted = Mode::Null;
        const std::optional<LockRequest> obstacle =
            verdict.blocked_at ? verdict.blocked_at : try_to_lock(key, verdict.splits_own_range, granted);
        if (!obstacle)
            return granted;
        end_insertion();
        done();
        pin_ = take_lock({obstacle->path, obstacle->mode, Lifetime::Pinned, reference_}, timeout_).acquired.pin;
        // Its holder may need it again after a rollback to a savepoint.
        if (obstacle->path.resource.type == ResourceType::Transaction)
            done();
    }
}

void GapTester::await_readers(const NewKey& key) {
    for (;;) {
        begin_insertion(key.definition.topic, key.definition.has_user_code);
        const std::optional<LockRequest> obstacle = test_gap(key, true).blocked_at;
        end_insertion();
        if (!obstacle)
            return;
        unpin(reference_,
              take_lock({obstacle->path, obstacle->mode, Lifetime::Pinned, reference_}, timeout_).acquired.pin);
    }
}

void GapTester::end_admission() {
    end_insertion();
}

void GapTester::done() {
    unpin(reference_, std::exchange(pin_, kNoPin));
}

} // namespace mssql_locks
