// sp_getapplock and its three companions.
#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/api/call_site.hpp"
#include "mssql_locks/backend/shared_memory.hpp"
#include "mssql_locks/backend/workers.hpp"
#include "mssql_locks/core/words.hpp"

extern "C" {
#include "common/hashfn.h"
}

namespace mssql_locks {

namespace {

constexpr int kNameCharacters = 255;
constexpr int kShownCharacters = 32;
constexpr Oid kPublicPrincipal = 0;
constexpr Oid kOwnerPrincipal = 1;
constexpr int kBadCall = -999;

struct ModeWord {
    std::string_view word;
    Mode mode;
};

// The last two only result from a conversion.
constexpr std::size_t kRequestableModes = 5;
constexpr std::array<ModeWord, 7> kModeWords = {{{"Exclusive", Mode::X},
                                                 {"Shared", Mode::S},
                                                 {"Update", Mode::U},
                                                 {"IntentShared", Mode::IS},
                                                 {"IntentExclusive", Mode::IX},
                                                 {"SharedIntentExclusive", Mode::SIX},
                                                 {"UpdateIntentExclusive", Mode::UIX}}};

Oid database_owner() {
    HeapTuple row = SearchSysCache1(DATABASEOID, ObjectIdGetDatum(MyDatabaseId));
    if (!HeapTupleIsValid(row))
        elog(ERROR, "cache lookup failed for database %u", MyDatabaseId);
    const Oid owner = reinterpret_cast<Form_pg_database>(GETSTRUCT(row))->datdba;
    ReleaseSysCache(row);
    return owner;
}

// Reads the arguments, each in turn. A bad one is reported at `level`, and if that returns, so does false.
class ApplicationCall {
public:
    ApplicationCall(FunctionCallInfo call, int level) : call_(call), level_(level) { require_preload(); }

    const LockRequest& request() const { return request_; }
    int timeout() const { return timeout_; }

    bool read_mode(int position) {
        const std::string_view text = word_at(position);
        const auto* end = kModeWords.begin() + kRequestableModes;
        const auto* found =
            std::find_if(kModeWords.begin(), end, [&](const ModeWord& it) { return same_word(it.word, text); });
        if (found == end)
            return refuse(psprintf("unrecognized application lock mode \"%s\"", excerpt(text)),
                          "The modes are Shared, Update, IntentShared, IntentExclusive and Exclusive.");
        request_.mode = found->mode;
        return true;
    }

    // The functions take NULL for Transaction; the procedures do not.
    bool read_owner(int position) {
        const std::string_view text = is_null(position) && level_ == ERROR ? "Transaction" : word_at(position);
        request_.owner = same_word(text, "Session") ? Owner::Session : Owner::Transaction;
        if (request_.owner == Owner::Session)
            return true;
        if (!same_word(text, "Transaction"))
            return refuse(psprintf("unrecognized application lock owner \"%s\"", excerpt(text)),
                          "The owners are Transaction and Session.");
        return !is_bare_statement(call_) ||
               refuse("an application lock cannot belong to a transaction outside a transaction block",
                      "Run BEGIN first, or pass the owner 'Session'.");
    }

    bool read_timeout(int position) {
        if (is_null(position))
            return true;
        const Datum value = call_->args[position].value;
        const int64 timeout = declared_type(call_, position) == INT8OID ? DatumGetInt64(value) : DatumGetInt32(value);
        timeout_ = static_cast<int>(std::clamp<int64>(timeout, kWaitForever, INT_MAX));
        return timeout >= kWaitForever || refuse(psprintf("invalid application lock time-out " INT64_FORMAT, timeout),
                                                 "Pass milliseconds, 0 not to wait, or -1 to wait for ever.");
    }

    bool read_name(int position) {
        if (is_null(position))
            return refuse("the name of an application lock must not be null", "The empty string is a valid name.");
        const std::string_view name = first_characters(name_at(position), kNameCharacters);
        const std::uint64_t hash =
            hash_bytes_extended(reinterpret_cast<const unsigned char*>(name.data()), static_cast<int>(name.size()), 0);
        request_.path.resource = {static_cast<std::uint32_t>(hash), hash, MyDatabaseId, ResourceType::Application};
        request_.label = first_characters(name, kShownCharacters);
        return true;
    }

    // After read_name().
    bool read_principal(int position) {
        if (is_null(position))
            return refuse("the principal of an application lock must not be null", "The usual principal is 'public'.");
        const std::string_view name = view_of(call_->args[position].value);
        const std::optional<Oid> principal = same_word(name, "public") ? kPublicPrincipal : principal_named(name);
        if (!principal)
            return refuse(psprintf("principal \"%s\" does not exist, or the current role is no member", excerpt(name)),
                          "A principal is 'public', 'dbo' or a role that you belong to (SQL Server error 1202).");
        request_.path.resource.entity |= std::uint64_t{*principal} << 32;
        return true;
    }

    // A number or a uuid is the same name as its text.
    std::string_view name_at(int position) const {
        const Datum value = call_->args[position].value;
        const Oid type = declared_type(call_, position);
        if (type == TEXTOID)
            return view_of(value);
        return DatumGetCString(DirectFunctionCall1(type == UUIDOID ? uuid_out : int8out, value));
    }

    bool refuse(const char* message, const char* hint) const {
        ereport(level_, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg_internal("%s", message), errhint("%s", hint));
        return false;
    }

private:
    bool is_null(int position) const { return call_->args[position].isnull; }

    std::string_view word_at(int position) const {
        return is_null(position) ? "(null)" : trim_blanks(view_of(call_->args[position].value));
    }

    static std::optional<Oid> principal_named(std::string_view name) {
        const Oid owner = database_owner();
        const Oid role = same_word(name, "dbo")      ? owner
                         : name.size() < NAMEDATALEN ? get_role_oid(pnstrdup(name.data(), name.size()), true)
                                                     : InvalidOid;
        if (!OidIsValid(role) || !(is_member_of_role(GetUserId(), role) || is_member_of_role(GetUserId(), owner)))
            return std::nullopt;
        return role == owner ? kOwnerPrincipal : role;
    }

    FunctionCallInfo call_;
    int level_;
    LockRequest request_{{}, Mode::Null, Lifetime::Counted};
    int timeout_ = kSessionTimeout;
};

} // namespace

SQL_FUNCTION(sp_getapplock) {
    refuse_in_worker();
    // In the order of WaitResult.
    constexpr std::array<int, 4> kResults = {0, 1, -1, -3};
    ApplicationCall call(fcinfo, WARNING);
    if (!call.read_mode(1) || !call.read_owner(2) || !call.read_timeout(3) || !call.read_name(0) ||
        !call.read_principal(4))
        PG_RETURN_INT32(kBadCall);
    PG_RETURN_INT32(kResults[static_cast<std::size_t>(request_lock(call.request(), call.timeout()).result)]);
}

SQL_FUNCTION(sp_releaseapplock) {
    refuse_in_worker();
    ApplicationCall call(fcinfo, WARNING);
    if (!call.read_owner(1) || !call.read_name(0) || !call.read_principal(2))
        PG_RETURN_INT32(kBadCall);
    if (release_lock(call.request().path.resource, call.request().owner))
        PG_RETURN_INT32(0);
    call.refuse(psprintf("application lock \"%s\" is not held", excerpt(call.name_at(0))),
                "Release it with the owner and principal that took it (SQL Server error 1223).");
    PG_RETURN_INT32(kBadCall);
}

SQL_FUNCTION(applock_mode) {
    ApplicationCall call(fcinfo, ERROR);
    call.read_owner(2);
    call.read_name(1);
    call.read_principal(0);
    const std::optional<Mode> held = counted_mode(call.request().path.resource, call.request().owner);
    const auto* found =
        std::find_if(kModeWords.begin(), kModeWords.end(), [&](const ModeWord& it) { return it.mode == held; });
    return text_datum(found == kModeWords.end() ? "NoLock" : found->word);
}

SQL_FUNCTION(applock_test) {
    ApplicationCall call(fcinfo, ERROR);
    call.read_owner(3);
    call.read_mode(2);
    call.read_name(1);
    call.read_principal(0);
    PG_RETURN_INT16(would_grant(call.request().path.resource, call.request().mode) ? 1 : 0);
}

} // namespace mssql_locks
