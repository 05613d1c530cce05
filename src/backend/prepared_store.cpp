#include "mssql_locks/backend/prepared_store.hpp"

#include "mssql_locks/backend/catalog.hpp"

extern "C" {
#include "catalog/dependency.h"
#include "libpq/pqformat.h"
}

namespace mssql_locks {

namespace {

constexpr const char* kStoreName = "mssql_locks_prepared";
constexpr int16 kFormat = 1;
constexpr int kColumnCount = 2;
constexpr int kFixedBytes = 21;
// With one more lock, a row is still too short to be compressed or toasted.
constexpr int kFullRowBytes = 1600;

static_assert(static_cast<int>(ResourceType::Transaction) == 11 && static_cast<int>(Mode::RangeXX) == 21,
              "the numbers of resource types and modes are part of the stored format");

// Null in a database whose extension is at 1.0, where a user's relation could have the name.
Relation open_store(LOCKMODE mode) {
    const Oid store = get_relname_relid(kStoreName, get_namespace_oid(kSchemaName, true));
    static Oid verified = InvalidOid;
    if (!OidIsValid(store) || (store != verified && !OidIsValid(getExtensionOfObject(RelationRelationId, store))))
        return nullptr;
    verified = store;
    Relation relation = table_open(store, mode);
    const TupleDescData* columns = RelationGetDescr(relation);
    if (relation->rd_rel->relam != HEAP_TABLE_AM_OID || columns->natts != kColumnCount)
        elog(ERROR, "the definition of %s.%s does not match the mssql_locks library", kSchemaName, kStoreName);
    return relation;
}

// False if the bytes are no list of locks.
bool parse_locks(const bytea* bytes, ContextArray<StoredLock>& locks) {
    StringInfoData in;
    initStringInfo(&in);
    appendBinaryStringInfo(&in, VARDATA_ANY(bytes), static_cast<int>(VARSIZE_ANY_EXHDR(bytes)));
    while (in.len - in.cursor >= kFixedBytes) {
        StoredLock lock;
        lock.resource.database = MyDatabaseId;
        lock.resource.type = static_cast<ResourceType>(pq_getmsgbyte(&in));
        lock.resource.subtype = static_cast<Subtype>(pq_getmsgbyte(&in));
        lock.mode = static_cast<Mode>(pq_getmsgbyte(&in));
        lock.resource.entity = pq_getmsgint64(&in);
        lock.resource.detail = pq_getmsgint64(&in);
        const auto length = static_cast<int>(pq_getmsgint(&in, sizeof(uint16)));
        if (lock.resource.type > ResourceType::Transaction || lock.mode > Mode::RangeXX || length > in.len - in.cursor)
            return false;
        lock.label = {pq_getmsgbytes(&in, length), static_cast<std::size_t>(length)};
        locks.push_back(lock);
    }
    return in.cursor == in.len;
}

} // namespace

void PreparedLockWriter::add(const StoredLock& lock) {
    if (store_ == nullptr) {
        store_ = open_store(RowExclusiveLock);
        if (store_ == nullptr)
            ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                    errmsg("cannot PREPARE a transaction that holds mssql_locks locks"),
                    errdetail("Version 1.0 of the extension has no place to store them."),
                    errhint("Run ALTER EXTENSION mssql_locks UPDATE."));
        // After a restart, nobody would see the store.
        if (store_->rd_createSubid != InvalidSubTransactionId)
            ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                    errmsg("cannot PREPARE a transaction that holds mssql_locks locks"),
                    errdetail("It has itself created the extension, or updated it from version 1.0."),
                    errhint("Commit that change first."));
        initStringInfo(&row_);
    }
    if (row_.len >= kFullRowBytes)
        write_row();
    pq_sendbyte(&row_, static_cast<uint8>(lock.resource.type));
    pq_sendbyte(&row_, lock.resource.subtype);
    pq_sendbyte(&row_, static_cast<uint8>(lock.mode));
    pq_sendint64(&row_, lock.resource.entity);
    pq_sendint64(&row_, lock.resource.detail);
    pq_sendint16(&row_, static_cast<uint16>(lock.label.size()));
    if (!lock.label.empty())
        pq_sendbytes(&row_, lock.label.data(), static_cast<int>(lock.label.size()));
}

void PreparedLockWriter::write_row() {
    std::array<Datum, kColumnCount> values = {Int16GetDatum(kFormat),
                                              PointerGetDatum(cstring_to_text_with_len(row_.data, row_.len))};
    std::array<bool, kColumnCount> nulls{};
    HeapTuple row = heap_form_tuple(RelationGetDescr(store_), values.data(), nulls.data());
    PushActiveSnapshot(GetCatalogSnapshot(RelationGetRelid(store_)));
    heap_insert(store_, row, GetCurrentCommandId(true), HEAP_INSERT_NO_LOGICAL, nullptr);
    PopActiveSnapshot();
    written_.push_back(row->t_self);
    heap_freetuple(row);
    pfree(DatumGetPointer(values[1]));
    resetStringInfo(&row_);
}

void PreparedLockWriter::finish() {
    if (store_ == nullptr)
        return;
    write_row();
    CommandCounterIncrement();
    PushActiveSnapshot(GetCatalogSnapshot(RelationGetRelid(store_)));
    for (ItemPointerData& row : written_)
        simple_heap_delete(store_, &row);
    PopActiveSnapshot();
    // The lock stays, and keeps the store from being rewritten or dropped.
    table_close(store_, NoLock);
}

void read_stored_locks(const ContextArray<StoredTransaction>& transactions) {
    Relation store = open_store(AccessShareLock);
    if (store == nullptr)
        return;
    TableScanDesc scan = table_beginscan(store, SnapshotAny, 0, nullptr);
    while (HeapTuple row = heap_getnext(scan, ForwardScanDirection)) {
        const TransactionId writer = HeapTupleHeaderGetRawXmin(row->t_data);
        StoredTransaction* transaction = std::find_if(transactions.begin(), transactions.end(),
                                                      [writer](const auto& it) { return it.xid == writer; });
        if (transaction == transactions.end())
            continue;
        std::array<Datum, kColumnCount> values{};
        std::array<bool, kColumnCount> nulls{};
        heap_deform_tuple(row, RelationGetDescr(store), values.data(), nulls.data());
        if (nulls[0] || nulls[1] || DatumGetInt16(values[0]) != kFormat ||
            !parse_locks(DatumGetByteaPP(values[1]), transaction->locks))
            transaction->is_readable = false;
    }
    table_endscan(scan);
    table_close(store, AccessShareLock);
}

} // namespace mssql_locks
