#include "mssql_locks/writes/wrapping.hpp"

#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/writes/access_methods.hpp"

namespace mssql_locks {

namespace {

struct HeldTable {
    Relation table;
    TableHold* newest;
    dlist_node among_bare; // `next` is null while it is wrapped

    bool is_bare() const { return among_bare.next != nullptr; }
};

HTAB* held_tables = nullptr;
HeldTable* last_held = nullptr; // most statements write to one table
Oid held_guard = InvalidOid;    // guard_function() as of the last hold, since asking again could read the catalogs
dlist_head bare_tables = DLIST_STATIC_INIT(bare_tables);

HeldTable* find_held(Relation table) {
    if (last_held != nullptr && last_held->table == table)
        return last_held;
    return held_tables == nullptr ? nullptr
                                  : static_cast<HeldTable*>(hash_search(held_tables, &table, HASH_FIND, nullptr));
}

// Reads no catalog, so it may run during an abort or in the middle of the cache's own work.
void set_wrapped(Relation table, bool is_wrapped) {
    if (table->rd_rel->relkind == RELKIND_RELATION)
        table->rd_tableam = is_wrapped ? &wrapped_heap_routines() : GetHeapamTableAmRoutine();
    count_guard_trigger(table->trigdesc, !is_wrapped);
}

void forget_bareness(HeldTable& held) {
    if (held.is_bare())
        dlist_delete(&held.among_bare);
    held.among_bare = {};
}

void watch_for_rebuild(Relation table);

void after_rebuild(void* table) {
    if (HeldTable* held = find_held(static_cast<Relation>(table)); held != nullptr && !held->is_bare()) {
        set_wrapped(held->table, true);
        watch_for_rebuild(held->table);
    }
}

// PostgreSQL rebuilds an entry in place, with the heap's routines. If the entry was invalidated during an abort, that
// happens when it is next opened, and no callback tells of it. But every rebuild ends by deleting the old contents'
// memory contexts, among them one that only indexes use.
void watch_for_rebuild(Relation table) {
    if (likely(table->rd_indexcxt != nullptr))
        return;
    MemoryContext watch = AllocSetContextCreate(CacheMemoryContext, "mssql_locks watch", ALLOCSET_SMALL_SIZES);
    auto* callback = static_cast<MemoryContextCallback*>(MemoryContextAlloc(watch, sizeof(MemoryContextCallback)));
    *callback = {after_rebuild, table, nullptr};
    MemoryContextRegisterResetCallback(watch, callback);
    table->rd_indexcxt = watch;
}

} // namespace

void hold_table(TableHold& hold, Relation table) {
    if (unlikely(held_tables == nullptr)) {
        HASHCTL control{};
        control.keysize = sizeof(Relation);
        control.entrysize = sizeof(HeldTable);
        held_tables = hash_create("mssql_locks held tables", 16, &control, HASH_ELEM | HASH_BLOBS);
    }
    held_guard = guard_function();
    watch_for_rebuild(table);
    bool is_held = false;
    auto* held = static_cast<HeldTable*>(hash_search(held_tables, &table, HASH_ENTER, &is_held));
    if (!is_held) {
        *held = {table, nullptr, {}};
        set_wrapped(table, true);
    }
    last_held = held;
    hold = {table, std::exchange(held->newest, &hold)};
    // The executor closes a table before it frees its memory. No resource owner knows of this reference, since those
    // are released in no fixed order with that memory.
    ++table->rd_refcnt;
}

void release_table(TableHold& hold) {
    HeldTable& held = *find_held(hold.table);
    TableHold** link = &held.newest;
    while (*link != &hold)
        link = &(*link)->older;
    *link = hold.older;
    --hold.table->rd_refcnt;
    if (held.newest != nullptr)
        return;
    set_wrapped(hold.table, false);
    forget_bareness(held);
    last_held = nullptr;
    hash_search(held_tables, &hold.table, HASH_REMOVE, nullptr);
}

TableHold* newest_hold_on(Relation table) {
    const HeldTable* held = find_held(table);
    return held != nullptr ? held->newest : nullptr;
}

void lay_bare(Relation table) {
    if (HeldTable* held = find_held(table); held != nullptr && !held->is_bare()) {
        set_wrapped(table, false);
        dlist_push_head(&bare_tables, &held->among_bare);
    }
}

void wrap_bare_tables() {
    while (unlikely(!dlist_is_empty(&bare_tables))) {
        HeldTable& held =
            *static_cast<HeldTable*>(dlist_head_element_off(&bare_tables, offsetof(HeldTable, among_bare)));
        watch_for_rebuild(held.table);
        set_wrapped(held.table, true);
        forget_bareness(held);
    }
}

void count_guard_trigger(TriggerDesc* triggers, bool counts) {
    if (triggers == nullptr)
        return;
    const Oid guard = counts ? InvalidOid : held_guard;
    const auto fires_on = [&](int16 event) {
        return std::any_of(triggers->triggers, triggers->triggers + triggers->numtriggers, [&](const Trigger& trigger) {
            return trigger.tgfoid != guard &&
                   TRIGGER_TYPE_MATCHES(trigger.tgtype, TRIGGER_TYPE_ROW, TRIGGER_TYPE_BEFORE, event);
        });
    };
    triggers->trig_insert_before_row = fires_on(TRIGGER_TYPE_INSERT);
    triggers->trig_update_before_row = fires_on(TRIGGER_TYPE_UPDATE);
    triggers->trig_delete_before_row = fires_on(TRIGGER_TYPE_DELETE);
}

} // namespace mssql_locks
