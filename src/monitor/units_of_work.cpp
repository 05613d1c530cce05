#include "mssql_locks/monitor/units_of_work.hpp"

extern "C" {
#include "executor/spi.h"
}

namespace mssql_locks {

const UnitsOfWork::Unit* UnitsOfWork::find(TransactionId xid) const {
    const Unit* unit = std::find_if(known_.begin(), known_.end(), [xid](const Unit& it) { return it.xid == xid; });
    return unit != known_.end() ? unit : nullptr;
}

void UnitsOfWork::read() {
    constexpr const char* kQuery =
        "SELECT transaction, pg_catalog.md5(gid)::pg_catalog.uuid FROM pg_catalog.pg_prepared_xact()";
    SPI_connect();
    if (SPI_execute(kQuery, true, 0) != SPI_OK_SELECT)
        elog(ERROR, "could not list the prepared transactions");
    MemoryContextSwitchTo(home_);
    for (uint64 row = 0; row < SPI_processed; ++row) {
        const auto column = [row](int number) {
            bool is_null = false;
            return SPI_getbinval(SPI_tuptable->vals[row], SPI_tuptable->tupdesc, number, &is_null);
        };
        if (const TransactionId xid = DatumGetTransactionId(column(1)); find(xid) == nullptr)
            known_.push_back({xid, make_in_context<pg_uuid_t>(*DatumGetUUIDP(column(2)))});
    }
    SPI_finish();
}

const pg_uuid_t* UnitsOfWork::of(TransactionId xid) {
    if (find(xid) == nullptr)
        read();
    if (find(xid) == nullptr) {
        MemoryContext outer = MemoryContextSwitchTo(home_);
        known_.push_back({xid, nullptr});
        MemoryContextSwitchTo(outer);
    }
    return find(xid)->guid;
}

} // namespace mssql_locks
