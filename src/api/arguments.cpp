#include "mssql_locks/api/arguments.hpp"

namespace mssql_locks {

Datum required_argument(FunctionCallInfo call, int position, const char* name) {
    if (call->args[position].isnull)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("%s must not be null", name),
                errhint("Pass a value for this argument."));
    return call->args[position].value;
}

std::string_view text_argument(FunctionCallInfo call, int position, const char* name) {
    return view_of(required_argument(call, position, name));
}

Oid declared_type(FunctionCallInfo call, int position) {
    FmgrInfo* function = call->flinfo;
    if (function->fn_extra == nullptr) {
        MemoryContext caller = MemoryContextSwitchTo(function->fn_mcxt);
        Oid* types = nullptr;
        int count = 0;
        get_func_signature(function->fn_oid, &types, &count);
        function->fn_extra = types;
        MemoryContextSwitchTo(caller);
    }
    return static_cast<const Oid*>(function->fn_extra)[position];
}

Mode mode_argument(FunctionCallInfo call, int position) {
    const std::string_view text = text_argument(call, position, "lock mode");
    const std::optional<Mode> mode = parse_mode(text);
    if (!mode) {
        StringInfoData names;
        initStringInfo(&names);
        for (std::size_t i = 0; i < kModeCount; ++i)
            appendStringInfo(&names, "%s%s", i == 0 ? "" : ", ", mode_name(static_cast<Mode>(i)));
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("unrecognized lock mode \"%s\"", excerpt(text)),
                errhint("The modes are %s.", names.data));
    }
    return *mode;
}

Owner owner_argument(FunctionCallInfo call, int position) {
    const std::string_view text = text_argument(call, position, "lock owner");
    const std::optional<Owner> owner = parse_owner(text);
    if (!owner)
        ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
                errmsg("unrecognized lock owner \"%s\"", excerpt(text)),
                errhint("The owners are TRANSACTION, SESSION, CURSOR, SHARED_TRANSACTION_WORKSPACE and "
                        "EXCLUSIVE_TRANSACTION_WORKSPACE."));
    return *owner;
}

Oid relation_argument(FunctionCallInfo call, int position) {
    const Oid relation = DatumGetObjectId(required_argument(call, position, "relation"));
    if (!SearchSysCacheExists1(RELOID, ObjectIdGetDatum(relation)))
        raise_missing_relation(relation);
    return relation;
}

void require_legal_mode(ResourceType type, Mode mode) {
    if (!is_legal_on(type, mode))
        ereport(
            ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
            errmsg("lock mode %s cannot be taken on a resource of type %s", mode_name(mode), resource_type_name(type)),
            is_range_mode(mode) ? errhint("Key-range modes are for keys only.")
                                : errhint("Intent modes are for what contains rows, and schema and bulk modes for "
                                          "what contains pages."));
}

void raise_missing_relation(Oid relation) {
    ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("relation with OID %u does not exist", relation),
            errhint("It may have been dropped since the resource was named."));
}

} // namespace mssql_locks
