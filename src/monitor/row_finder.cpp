// sys.locked_rows: the rows behind a KEY or RID description. It reads the heap itself, because a query would wait for
// the very lock that is being looked into.
#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/native_locks.hpp"
#include "mssql_locks/backend/privileges.hpp"
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/core/words.hpp"
#include "mssql_locks/keys/row_keys.hpp"

#include <charconv>

namespace mssql_locks {

namespace {

// Reads a number and the text that has to follow it.
template <class Number>
bool take_number(std::string_view& text, Number& number, std::string_view suffix, int base = 10) {
    const auto [end, error] = std::from_chars(text.begin(), text.end(), number, base);
    text.remove_prefix(end - text.begin());
    if (error != std::errc{} || text.substr(0, suffix.size()) != suffix)
        return false;
    text.remove_prefix(suffix.size());
    return true;
}

ResourceId parse_description(HobtId hobt, std::string_view description) {
    constexpr std::size_t kKeyLength = sizeof("(8194443284a0)") - 1;
    std::string_view rest = trim_blanks(description);
    if (std::uint64_t hash = 0; rest.size() == kKeyLength && rest.front() == '(') {
        rest.remove_prefix(1);
        if (take_number(rest, hash, ")", 16) && rest.empty())
            return {hobt, hash, MyDatabaseId, ResourceType::Key};
    } else {
        unsigned file = 0;
        BlockNumber page = 0;
        OffsetNumber offset = 0;
        if (take_number(rest, file, ":") && take_number(rest, page, ":") && take_number(rest, offset, "") &&
            rest.empty() && file == 1)
            return {hobt, make_rid(page, offset), MyDatabaseId, ResourceType::Rid};
    }
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
            errmsg("\"%s\" does not describe a KEY or RID", excerpt(description)),
            errhint("A KEY looks like (8194443284a0), and a RID like 1:7:2."));
}

[[noreturn]] void raise_missing_hobt(HobtId hobt) {
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
            errmsg("this database has no such heap or index as hobt_id " INT64_FORMAT, static_cast<int64>(hobt)),
            errhint("Pass the lock's resource_associated_entity_id, in the lock's database."));
}

Relation open_table_of(HobtId hobt) {
    const Oid oid = relation_of_hobt(hobt);
    const char kind = get_rel_relkind(oid);
    if (hobt != make_hobt_id(oid, structure_of_hobt(hobt)) || (kind != RELKIND_RELATION && kind != RELKIND_MATVIEW))
        raise_missing_hobt(hobt);
    if (!may_see_keys(hobt))
        ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
                errmsg("permission denied to look for rows of table %s", get_rel_name(oid)),
                errhint("This needs the SELECT privilege on the key's columns, with no row security in force."));
    lock_natively(oid, kSessionTimeout);
    Relation table = try_table_open(oid, NoLock);
    if (table == nullptr)
        raise_missing_hobt(hobt);
    if (RELATION_IS_OTHER_TEMP(table))
        ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                errmsg("cannot access temporary tables of other sessions"));
    require_heap_storage(table);
    return table;
}

class RowFinder {
public:
    RowFinder(FunctionCallInfo call, Relation table)
        : out_(call), table_(table), info_(table_info(table)), row_(table_slot_create(table, nullptr)),
          allows_dirty_reads_(is_locking_enabled(table)) {
        for (int i = 0; i < info_.descriptor->natts; ++i) {
            const FormData_pg_attribute* column = TupleDescAttr(info_.descriptor, i);
            if (!column->attisdropped && may_read_column(info_.oid, NameStr(column->attname)))
                readable_.push_back(i);
        }
    }

    void find_rid(const ResourceId& rid) {
        if (rid.entity != info_.row_hobt)
            raise_missing_hobt(rid.entity);
        const auto page = static_cast<BlockNumber>(rid.detail >> 16);
        const auto offset = static_cast<OffsetNumber>(rid.detail);
        if (page >= RelationGetNumberOfBlocks(table_) || !OffsetNumberIsValid(offset))
            return;
        ItemPointerData position;
        ItemPointerSet(&position, page, offset);
        if (table_tuple_fetch_row_version(table_, &position, SnapshotAny, row_) && is_of_interest())
            write_row();
    }

    // A hash says nothing of where its key is, so this reads the whole table.
    void find_key(const ResourceId& key) {
        const IndexDefinition* index =
            std::find_if(info_.begin(), info_.end(), [&](const IndexDefinition& it) { return it.hobt == key.entity; });
        if (index == info_.end())
            raise_missing_hobt(key.entity);
        RowKeys keys(info_);
        TableScanDesc scan = table_beginscan(table_, SnapshotAny, 0, nullptr);
        while (table_scan_getnextslot(scan, ForwardScanDirection, row_)) {
            CHECK_FOR_INTERRUPTS();
            if (is_of_interest() && identity_in(*index, keys) == key.detail)
                write_row();
            keys.reset();
        }
        table_endscan(scan);
    }

    void finish() { ExecDropSingleTupleTableSlot(row_); }

private:
    // Uncommitted rows are shown only where NOLOCK would show them too.
    bool is_of_interest() {
        SnapshotData dirty{};
        InitDirtySnapshot(dirty);
        is_visible_ = table_tuple_satisfies_snapshot(table_, row_, GetActiveSnapshot());
        return is_visible_ || (allows_dirty_reads_ && table_tuple_satisfies_snapshot(table_, row_, &dirty));
    }

    std::optional<std::uint64_t> identity_in(const IndexDefinition& index, RowKeys& keys) {
        KeyValues key{};
        if (!keys.extract(index, row_, key))
            return std::nullopt;
        return keys.entry_name(index, key.values.data(), key.nulls.data(), row_).identity;
    }

    // Values are given as their text, since a cast to JSON could be anybody's code.
    Datum row_as_json() {
        ArrayBuildState* pairs = initArrayResult(TEXTOID, CurrentMemoryContext, false);
        for (const int position : readable_) {
            const FormData_pg_attribute* column = TupleDescAttr(info_.descriptor, position);
            bool is_null = false;
            const Datum value = slot_getattr(row_, column->attnum, &is_null);
            Oid output = InvalidOid;
            bool is_varlena = false;
            getTypeOutputInfo(column->atttypid, &output, &is_varlena);
            accumArrayResult(pairs, text_datum(NameStr(column->attname)), false, TEXTOID, CurrentMemoryContext);
            accumArrayResult(pairs, is_null ? 0 : text_datum(OidOutputFunctionCall(output, value)), is_null, TEXTOID,
                             CurrentMemoryContext);
        }
        return DirectFunctionCall1(jsonb_object, makeArrayResult(pairs, CurrentMemoryContext));
    }

    void write_row() {
        out_.begin_row().datum(ObjectIdGetDatum(info_.oid)).datum(PointerGetDatum(&row_->tts_tid));
        out_.boolean(is_visible_).datum(row_as_json()).end_row();
    }

    RowWriter out_;
    Relation table_;
    const TableInfo& info_;
    TupleTableSlot* row_;
    ContextArray<int> readable_;
    bool allows_dirty_reads_;
    bool is_visible_ = false;
};

} // namespace

SQL_FUNCTION(locked_rows) {
    require_preload();
    const ResourceId resource = parse_description(PG_GETARG_INT64(0), view_of(PG_GETARG_DATUM(1)));
    Relation table = open_table_of(resource.entity);
    RowFinder finder(fcinfo, table);
    if (resource.type == ResourceType::Key)
        finder.find_key(resource);
    else
        finder.find_rid(resource);
    finder.finish();
    table_close(table, NoLock);
    return 0;
}

} // namespace mssql_locks
