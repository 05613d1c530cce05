// Times three lock managers inside a backend. It is linked into a copy of the library that only bench/run uses.
#include "mssql_locks/api/arguments.hpp"
#include "mssql_locks/backend/locks.hpp"
#include "mssql_locks/backend/session.hpp"
#include "mssql_locks/monitor/activity.hpp"

#include <chrono>
#include <db.h>

namespace mssql_locks {

namespace {

// Each takes exclusive locks on numbered resources, for a session.
class Ours {
public:
    void take(std::uint32_t number) {
        request_.path.resource.detail = number;
        take_lock(request_);
    }
    void free_last() const { release_lock(request_.path.resource, request_.owner); }
    static void free_all() { session().locker.end_transaction(); }

private:
    LockRequest request_{{{0, 0, MyDatabaseId, ResourceType::Application}}, Mode::X, Lifetime::Counted};
};

// The least that any manager could cost: a latch to take a lock, and one to free it.
class BareLatches {
public:
    void take(std::uint32_t number) {
        latch_ = number % kPartitionCount;
        free_last();
    }
    void free_last() const {
        PostgresPlatform::latch(latch_);
        PostgresPlatform::unlatch(latch_);
    }
    static void free_all() {}

private:
    unsigned latch_ = 0;
};

class Postgres {
public:
    void take(std::uint32_t number) {
        SET_LOCKTAG_ADVISORY(tag_, MyDatabaseId, 0, number, 1);
        LockAcquire(&tag_, ExclusiveLock, true, false);
    }
    void free_last() const { LockRelease(&tag_, ExclusiveLock, true); }
    static void free_all() { LockReleaseAll(USER_LOCKMETHOD, true); }

private:
    LOCKTAG tag_{};
};

// In shared memory, like the other two. A private environment has no latches, and could serve only one backend.
class Berkeley {
public:
    Berkeley() {
        constexpr std::uint32_t kRoom = 4096;
        if (environment == nullptr) {
            check(db_env_create(&environment, 0));
            check(environment->set_lk_max_locks(environment, kRoom));
            check(environment->set_lk_max_objects(environment, kRoom));
            check(environment->open(environment, DataDir, DB_CREATE | DB_INIT_LOCK, 0));
            check(environment->lock_id(environment, &locker));
        }
    }
    void take(std::uint32_t number) {
        DBT name{};
        name.data = &number;
        name.size = sizeof(number);
        check(environment->lock_get(environment, locker, 0, &name, DB_LOCK_WRITE, &last_));
    }
    void free_last() { check(environment->lock_put(environment, &last_)); }
    static void free_all() {
        DB_LOCKREQ request{};
        request.op = DB_LOCK_PUT_ALL;
        check(environment->lock_vec(environment, locker, 0, &request, 1, nullptr));
    }

private:
    static void check(int status) {
        if (status != 0)
            elog(ERROR, "Berkeley DB: %s", db_strerror(status));
    }

    static inline DB_ENV* environment = nullptr;
    static inline std::uint32_t locker = 0;
    DB_LOCK last_{};
};

using Clock = std::chrono::steady_clock;

struct Times {
    Clock::duration taking{};
    Clock::duration freeing{};
};

// The names go round, so that no manager meets only one hash bucket.
template <class Manager>
Times time_locks(std::uint32_t together, std::uint32_t total) {
    Manager manager;
    Times times;
    if (together == 1) {
        const Clock::time_point start = Clock::now();
        for (std::uint32_t i = 0; i < total; ++i) {
            manager.take(i % 1024);
            manager.free_last();
        }
        times.taking = Clock::now() - start;
        return times;
    }
    for (std::uint32_t done = 0; done < total; done += together) {
        const Clock::time_point start = Clock::now();
        for (std::uint32_t i = 0; i < together; ++i)
            manager.take(i);
        const Clock::time_point taken = Clock::now();
        Manager::free_all();
        times.taking += taken - start;
        times.freeing += Clock::now() - taken;
    }
    return times;
}

} // namespace

// (manager text, together int, total int) gives the nanoseconds for each lock, as "taking freeing".
SQL_FUNCTION(time_locks) {
    const std::string_view manager = view_of(PG_GETARG_DATUM(0));
    const std::uint32_t total = PG_GETARG_UINT32(2);
    const auto timer = manager == "ours"       ? time_locks<Ours>
                       : manager == "latches"  ? time_locks<BareLatches>
                       : manager == "postgres" ? time_locks<Postgres>
                                               : time_locks<Berkeley>;
    const Times times = timer(PG_GETARG_UINT32(1), total);
    const auto each = [total](Clock::duration time) {
        return std::chrono::duration<double, std::nano>(time).count() / total;
    };
    return text_datum(psprintf("%.1f %.1f", each(times.taking), each(times.freeing)));
}

// (rounds int) gives the nanoseconds that counting adds to a TPC-B transaction: seven statements and a commit, of which
// four lock a row and its page, each in an index of its own.
SQL_FUNCTION(time_counters) {
    const std::uint32_t rounds = PG_GETARG_UINT32(0);
    session();
    const Clock::time_point start = Clock::now();
    for (std::uint32_t round = 0; round < rounds; ++round) {
        for (std::uint32_t statement = 0; statement < 9; ++statement) {
            if (statement < 4) {
                IndexUsage& usage = PostgresPlatform::usage_of(
                    {make_hobt_id(statement + 1, kClusteredStructure), 0, MyDatabaseId, ResourceType::Key});
                ++usage.rows;
                ++usage.pages;
            }
            if (statement < 7)
                note_statement_end();
            publish_holdings();
        }
    }
    PG_RETURN_FLOAT8((std::chrono::duration<double, std::nano>(Clock::now() - start).count() / rounds));
}

} // namespace mssql_locks
