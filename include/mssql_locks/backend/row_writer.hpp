// Returns rows from a set-returning function, a column at a time.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/sql_function.hpp"

namespace mssql_locks {

// What is allocated between begin_row() and end_row() is freed with the row.
class RowWriter {
public:
    explicit RowWriter(FunctionCallInfo call)
        : result_(reinterpret_cast<ReturnSetInfo*>(call->resultinfo)), outer_(CurrentMemoryContext),
          scratch_(AllocSetContextCreate(CurrentMemoryContext, "mssql_locks row", ALLOCSET_DEFAULT_SIZES)) {
        InitMaterializedSRF(call, 0);
        values_ = allocate_array<Datum>(result_->setDesc->natts);
        nulls_ = allocate_array<bool>(result_->setDesc->natts);
    }

    RowWriter& begin_row() {
        CHECK_FOR_INTERRUPTS();
        column_ = 0;
        outer_ = MemoryContextSwitchTo(scratch_);
        return *this;
    }

    RowWriter& datum(Datum value, bool is_null = false) {
        require_columns(column_ < result_->setDesc->natts);
        values_[column_] = value;
        nulls_[column_++] = is_null;
        return *this;
    }

    RowWriter& null() { return datum(0, true); }
    RowWriter& text(std::string_view value) { return datum(text_datum(value)); }
    RowWriter& smallint(int value) { return datum(Int16GetDatum(static_cast<int16>(value))); }
    RowWriter& integer(int32 value) { return datum(Int32GetDatum(value)); }
    RowWriter& bigint(std::uint64_t value) { return datum(Int64GetDatum(static_cast<int64>(value))); }
    RowWriter& boolean(bool value) { return datum(BoolGetDatum(value)); }
    RowWriter& time(TimestampTz value) { return datum(TimestampTzGetDatum(value), value == 0); }

    // SQL Server's varbinary(8).
    RowWriter& address(std::uint64_t value) {
        std::array<char, sizeof(value)> bytes{};
        for (auto byte = bytes.rbegin(); byte != bytes.rend(); ++byte, value >>= BITS_PER_BYTE)
            *byte = static_cast<char>(value);
        return text({bytes.data(), bytes.size()});
    }

    void end_row() {
        require_columns(column_ == result_->setDesc->natts);
        tuplestore_putvalues(result_->setResult, result_->setDesc, values_, nulls_);
        MemoryContextSwitchTo(outer_);
        MemoryContextReset(scratch_);
    }

private:
    static void require_columns(bool agree) {
        if (!agree)
            elog(ERROR, "the function's definition does not match the mssql_locks library");
    }

    ReturnSetInfo* result_;
    MemoryContext outer_;
    MemoryContext scratch_;
    Datum* values_ = nullptr;
    bool* nulls_ = nullptr;
    int column_ = 0;
};

} // namespace mssql_locks
