#include "mssql_locks/backend/role_quota.hpp"

#include <memory>

extern "C" {
#include "access/twophase.h"
}

namespace mssql_locks {

namespace {

// Only its session and that one's workers write it. Under a limit, it passes what they hold only under kQuotaLatch.
struct alignas(kCacheLine) Claim {
    std::atomic<Oid> role;
    std::atomic<std::uint32_t> locks;
    std::atomic<std::uint32_t> bequeathed; // by workers that have exited, and not yet taken over
};

Claim* claims = nullptr;

// Those of the prepared transactions follow the sessions'.
int claim_count() {
    return MaxBackends + max_prepared_xacts;
}

std::size_t region_size() {
    return claim_count() * sizeof(Claim);
}

void attach_region(void* memory, bool is_new) {
    claims = static_cast<Claim*>(memory);
    if (is_new)
        std::uninitialized_value_construct_n(claims, claim_count());
}

// The session's user, so that neither SET ROLE nor a function's owner opens another quota.
void publish_claim(Session& self, std::uint32_t locks) {
    Claim& own = claims[self.locker.table().session()];
    own.role.store(GetSessionUserId(), std::memory_order_relaxed);
    own.locks.store(locks, std::memory_order_relaxed);
}

int64 claimed_by_others(SessionId self) {
    const Oid role = GetSessionUserId();
    int64 total = 0;
    for (int session = 0; session < claim_count(); ++session) {
        const Claim& claim = claims[session];
        if (claim.role.load(std::memory_order_relaxed) == role)
            total += claim.bequeathed.load() + (session != self ? claim.locks.load(std::memory_order_relaxed) : 0);
    }
    return total;
}

} // namespace

const SharedRegion kRoleQuotaRegion{"mssql_locks role quotas", region_size, attach_region};

bool claim_more_locks(Session& self) {
    constexpr int64 kLargestStep = 256;
    constexpr int64 kShareOfRest = 16; // so that claims which go unused keep little from the role's other sessions
    if (settings.limits.withheld == 0)
        return false;
    const std::uint32_t claimed = std::max(settings.limits.quota, self.locker.shared_count());
    if (claimed >= settings.session_quota())
        return false;

    PostgresPlatform::latch(kQuotaLatch);
    const int64 rest = settings.max_locks_per_role - claimed_by_others(self.locker.table().session()) - claimed;
    if (rest > 0) {
        settings.allow(claimed + static_cast<std::uint32_t>(std::clamp<int64>(rest / kShareOfRest, 1, kLargestStep)));
        publish_claim(self, settings.limits.quota);
    }
    PostgresPlatform::unlatch(kQuotaLatch);
    return rest > 0;
}

void claim_for_heir(Session& self, std::uint32_t locks) {
    Claim& heir = claims[self.locker.table().space()];
    heir.role.store(GetSessionUserId(), std::memory_order_relaxed);
    heir.bequeathed += locks;
    settle_claim(self);
}

void drop_claim_for_heir(Session& self) {
    claims[self.locker.table().space()].bequeathed = 0;
}

void claim_for_prepared(std::size_t place, Oid role, std::size_t locks) {
    Claim& claim = claims[MaxBackends + place];
    claim.role = role;
    claim.locks = static_cast<std::uint32_t>(locks);
}

// Also without a limit, since the role's other sessions may have one.
void settle_claim(Session& self) {
    const std::uint32_t held = self.locker.shared_count();
    if (settings.max_locks_per_role >= 0)
        settings.allow(held);
    publish_claim(self, held);
}

} // namespace mssql_locks
