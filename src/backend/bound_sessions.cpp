#include "mssql_locks/backend/bound_sessions.hpp"

#include "mssql_locks/core/bond.hpp"

#include <memory>

extern "C" {
#include "access/subtrans.h"
}

namespace mssql_locks {

namespace {

// The latch is held to use a token and to change a bond, so nobody joins a transaction that has left. It comes before
// the core's.
LWLock* latch = nullptr;
std::optional<BindToken>* tokens = nullptr; // one for each session

// This transaction has made a token or joined a bond.
bool is_involved = false;

// The last that this session has been given, even in vain.
std::optional<BindToken> presented;

std::size_t region_size() {
    return sizeof(LWLockPadded) + MaxBackends * sizeof(*tokens);
}

void attach_region(void* memory, bool is_new) {
    latch = static_cast<LWLock*>(memory);
    tokens = static_cast<std::optional<BindToken>*>(static_cast<void*>(static_cast<LWLockPadded*>(memory) + 1));
    if (!is_new)
        return;
    initialize_latch(*latch);
    std::uninitialized_value_construct_n(tokens, MaxBackends);
}

BindToken random_token() {
    std::array<char, sizeof(BindToken) / 2> bytes{};
    if (!pg_strong_random(bytes.data(), bytes.size()))
        ereport(ERROR, errcode(ERRCODE_INTERNAL_ERROR), errmsg("could not generate a random bind token"));
    BindToken token{};
    hex_encode(bytes.data(), bytes.size(), token.data());
    return token;
}

// Takes as long wherever they differ.
bool matches(const BindToken& token, std::string_view text) {
    if (text.size() != token.size())
        return false;
    unsigned difference = 0;
    for (std::size_t i = 0; i < token.size(); ++i)
        difference |= static_cast<unsigned char>(token[i] ^ text[i]);
    return difference == 0;
}

SpaceId find_host(std::string_view text) {
    for (int host = 0; host < MaxBackends; ++host) {
        if (const std::optional<BindToken>& token = tokens[host];
            token && matches(*token, text) && proc_of(host)->databaseId == MyDatabaseId)
            return static_cast<SpaceId>(host);
    }
    return kNoSpace;
}

void leave_under_latch(LockTable<PostgresPlatform>& table) {
    tokens[table.space()].reset();
    if (is_bound())
        Bond(table).leave();
}

} // namespace

const SharedRegion kBindTokenRegion{"mssql_locks bind tokens", region_size, attach_region};

BindToken own_bind_token() {
    const LockTable<PostgresPlatform>& table = session().locker.table();
    const BindToken fresh = random_token();
    is_involved = true;
    LWLockAcquire(latch, LW_EXCLUSIVE);
    std::optional<BindToken>& place = tokens[is_bound() ? table.space_state().bond.load() : table.space()];
    const BindToken token = place.value_or(fresh);
    place = token;
    LWLockRelease(latch);
    return token;
}

bool bind_to(std::string_view token) {
    LockTable<PostgresPlatform>& table = session().locker.table();
    if (token.size() == sizeof(BindToken))
        token.copy(presented.emplace().data(), token.size());
    is_involved = true;
    LWLockAcquire(latch, LW_EXCLUSIVE);
    const SpaceId host = find_host(token);
    if (host != kNoSpace && !table.shared().are_one(host, table.space())) {
        leave_under_latch(table);
        Bond(table).join(host);
    }
    LWLockRelease(latch);
    return host != kNoSpace;
}

const char* without_bind_token(std::string_view statement) {
    char* shown = statement.empty() ? pstrdup("") : pnstrdup(statement.data(), statement.size());
    if (!presented)
        return shown;
    const std::string_view token(presented->data(), presented->size());
    for (std::size_t at = statement.find(token); at != std::string_view::npos; at = statement.find(token, at + 1))
        std::fill_n(shown + at, token.size(), '*');
    return shown;
}

void leave_bond() {
    if (likely(!std::exchange(is_involved, false)))
        return;
    LWLockAcquire(latch, LW_EXCLUSIVE);
    leave_under_latch(attached_session->locker.table());
    LWLockRelease(latch);
}

bool is_bound(SessionId session) {
    return shared_state().is_bound(session);
}

void refuse_row_of_partner(TransactionId other, Relation table) {
    if (likely(!is_bound()) || !TransactionIdIsNormal(other) || TransactionIdIsCurrentTransactionId(other) ||
        !TransactionIdIsInProgress(other))
        return;
    const TransactionId top = SubTransGetTopmostTransaction(other);
    const SpaceId own = attached_session->locker.table().space();
    for (int session = 0; session < MaxBackends; ++session) {
        const volatile PGPROC* proc = proc_of(session);
        if (proc->xid == top && shared_state().are_one(own, session))
            ereport(ERROR, errcode(ERRCODE_OBJECT_IN_USE),
                    errmsg("a row of \"%s\" is in use by a bound session", RelationGetRelationName(table)),
                    errdetail("Process %d has changed it or locked it with a locking clause, and has not committed "
                              "(SQL Server error 3910).",
                              proc->pid),
                    errhint("Bound sessions share their locks, but not their changes. Use the row in that session."));
    }
}

} // namespace mssql_locks
