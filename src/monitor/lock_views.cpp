// The rows of sys.dm_tran_locks, sys.lock_trace, sys.lock_stats and sys.partitions.
#include "mssql_locks/backend/catalog.hpp"
#include "mssql_locks/backend/descriptions.hpp"
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/monitor/lock_listing.hpp"

extern "C" {
#include "utils/uuid.h"
}

namespace mssql_locks {

namespace {

constexpr int32 kUntilTransactionEnds = 0x02000000;

Owner shown_owner(const LockRecord& record) {
    const bool excludes_others = record.resource.type == ResourceType::Database &&
                                 record.resource.subtype == kNoSubtype && record.mode == Mode::X;
    return excludes_others ? Owner::ExclusiveWorkspace : record.owner;
}

const char* description_of(const LockRow& row) {
    const ResourceId& resource = row.record.resource;
    const AwaitedRow& awaited = row.awaited_row;
    StringInfoData text;
    initStringInfo(&text);
    append_description(&text, awaited.exists() ? awaited.id : resource, row.label, row.shows_key);
    if (!awaited.exists())
        return text.data;
    return psprintf("[XACT %s] %s %s", describe_transaction(resource), resource_type_name(awaited.id.type),
                    awaited.id.type == ResourceType::Key ? text.data : psprintf("(%s)", text.data));
}

// The 19 columns of sys.dm_tran_locks.
void write_lock(RowWriter& out, const LockRow& row) {
    constexpr std::array<const char*, 3> kStatuses = {"GRANT", "CONVERT", "WAIT"};
    static const pg_uuid_t no_guid{};
    const LockRecord& record = row.record;
    const ResourceId& resource = record.resource;
    const Owner owner = shown_owner(record);
    const bool in_transaction = owner == Owner::Transaction;

    std::array<char, sizeof("0x0123456789abcdef:1:1")> lockspace{};
    snprintf(lockspace.data(), lockspace.size(), "0x%016X%s", row.pid, in_transaction ? ":1:1" : ":0:0");

    out.text(resource_type_name(resource.type)).text(subtype_name(resource.subtype)).bigint(resource.database);
    out.text(description_of(row));
    out.bigint(entity_id_of(row.awaited_row.exists() ? row.awaited_row.id : resource)).integer(0);
    out.text(mode_name(record.mode)).text("LOCK");
    const char* status = kStatuses[static_cast<std::size_t>(record.status)];
    out.text(row.is_low_priority ? psprintf("LOW_PRIORITY_%s", status) : status);
    out.smallint(record.references).integer(record.lasting ? kUntilTransactionEnds : 0);
    out.integer(row.pid).integer(0).integer(0);
    out.text(owner_name(owner)).bigint(in_transaction ? row.transaction : 0);
    out.datum(UUIDPGetDatum(row.unit_of_work != nullptr ? row.unit_of_work : &no_guid));
    out.text(lockspace.data()).address(address_of(record));
}

LockRow row_of(const TraceEvent& event, KeyVisibility& keys) {
    const bool failed = event.event == LockEvent::Timeout || event.event == LockEvent::Deadlock;
    LockRecord record{};
    record.resource = event.resource;
    record.slot = event.slot;
    record.space = static_cast<SessionId>(compat::proc_number(MyProc));
    record.references = static_cast<std::uint16_t>(std::min<std::uint32_t>(event.references, PG_INT16_MAX));
    record.mode = event.mode;
    record.owner = event.owner;
    record.status = failed ? RequestStatus::Wait : RequestStatus::Grant;
    record.lasting = event.lasting;
    return {record, event.label != nullptr ? event.label : "", MyProcPid, event.transaction,
            keys.shows(event.resource)};
}

} // namespace

SQL_FUNCTION(locks) {
    RowWriter out(fcinfo);
    for_each_lock([&](const LockRow& row) {
        write_lock(out.begin_row(), row);
        out.end_row();
    });
    return 0;
}

SQL_FUNCTION(trace) {
    constexpr std::array<const char*, 5> kEvents = {"lock_acquired", "lock_released", "lock_timeout", "lock_deadlock",
                                                    "lock_escalation"};
    require_preload();
    RowWriter out(fcinfo);
    KeyVisibility keys;
    for (std::size_t i = 0; i < trace_length(); ++i) {
        const TraceEvent& event = trace_event(i);
        out.begin_row().bigint(event.sequence).text(kEvents[static_cast<std::size_t>(event.event)]);
        write_lock(out, row_of(event, keys));
        out.end_row();
    }
    return 0;
}

SQL_FUNCTION(statistics) {
    PostgresPlatform platform;
    const TableStatistics total = read_statistics(platform, shared_state());
    const std::uint64_t slots_used = total.slots_total - total.slots_free;
    const std::uint64_t labels_used = total.labels_total - std::min(total.labels_free, total.labels_total);
    const auto bytes = [](std::uint64_t slots, std::uint64_t labels) {
        // A slot comes with a hash bucket.
        return slots * (sizeof(Slot) + sizeof(SlotIndex)) + labels * sizeof(LabelChunk);
    };
    RowWriter out(fcinfo);
    out.begin_row().bigint(total.slots_total).bigint(slots_used).bigint(total.slots_free);
    out.bigint(shared_state_bytes()).bigint(bytes(slots_used, labels_used));
    out.bigint(bytes(total.slots_free, total.labels_total - labels_used));
    out.bigint(total.requests).bigint(total.waits).bigint(total.timeouts).bigint(total.deadlocks);
    out.bigint(total.escalations).end_row();
    return 0;
}

// A table's heap, or else its clustered index, and its other B-trees.
SQL_FUNCTION(hobts) {
    const Oid table = PG_GETARG_OID(0);
    RowWriter out(fcinfo);
    bool is_heap = true;
    ListCell* cell = nullptr;
    foreach (cell, btree_hobts_of(table)) {
        const auto* index = static_cast<IndexHobt*>(lfirst(cell));
        is_heap = is_heap && !index->is_clustered;
        out.begin_row().datum(ObjectIdGetDatum(index->index)).bigint(index->hobt).end_row();
    }
    if (is_heap)
        out.begin_row().null().bigint(make_hobt_id(table, kHeapStructure)).end_row();
    return 0;
}

} // namespace mssql_locks
