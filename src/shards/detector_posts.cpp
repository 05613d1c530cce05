#include "mssql_locks/shards/detector_posts.hpp"

#include "mssql_locks/backend/homes.hpp"
#include "mssql_locks/shards/link.hpp"

extern "C" {
#include "postmaster/bgworker.h"
}

namespace mssql_locks {

namespace {

// Less than the five seconds for which DROP DATABASE waits, here or on a shard.
constexpr int64 kLingerMs = 3000;
constexpr std::size_t kMaxRoutes = 512;

struct Post {
    Oid database; // invalid if the post is free
    int64 last_needed_ms;
    std::size_t routes_added; // beyond the room for them, each displaces the oldest
    std::array<ShardRoute, kMaxRoutes> routes;

    const ShardRoute* routes_end() const { return routes.data() + std::min(routes_added, kMaxRoutes); }
};

LWLockPadded* latch = nullptr;
Post* posts = nullptr;

std::size_t region_size() {
    return sizeof(LWLockPadded) + max_worker_processes * sizeof(Post);
}

void attach_region(void* memory, bool is_new) {
    latch = static_cast<LWLockPadded*>(memory);
    posts = static_cast<Post*>(static_cast<void*>(latch + 1));
    if (is_new) {
        memset(memory, 0, region_size());
        initialize_latch(latch->lock);
    }
}

Post* post_of(Oid database) {
    Post* end = posts + max_worker_processes;
    Post* found = std::find_if(posts, end, [database](const Post& post) { return post.database == database; });
    return found != end ? found : nullptr;
}

// The postmaster starts it again if it fails or is terminated, so a post that is taken always has its worker.
bool start_worker() {
    BackgroundWorker worker{};
    strlcpy(worker.bgw_name, kDetectorName, sizeof(worker.bgw_name));
    strlcpy(worker.bgw_type, kDetectorName, sizeof(worker.bgw_type));
    strlcpy(worker.bgw_library_name, "mssql_locks", sizeof(worker.bgw_library_name));
    strlcpy(worker.bgw_function_name, "mssql_locks_detect_deadlocks", sizeof(worker.bgw_function_name));
    worker.bgw_flags = BGWORKER_SHMEM_ACCESS | BGWORKER_BACKEND_DATABASE_CONNECTION;
    worker.bgw_start_time = BgWorkerStart_ConsistentState;
    worker.bgw_restart_time = 1;
    worker.bgw_main_arg = ObjectIdGetDatum(MyDatabaseId);
    return RegisterDynamicBackgroundWorker(&worker, nullptr);
}

Post* open_post() {
    Post* post = post_of(InvalidOid);
    if (post == nullptr || !start_worker())
        return nullptr;
    post->database = MyDatabaseId;
    post->routes_added = 0;
    return post;
}

bool uses_shards(Oid database) {
    for (int session = 0; session < MaxBackends; ++session) {
        if (proc_of(session)->databaseId == database && errand_of(session).uses_shards)
            return true;
    }
    return false;
}

} // namespace

const SharedRegion kDetectorPostsRegion{"mssql_locks detectors", region_size, attach_region};

void ask_for_detector(const ShardRoute& route) {
    static bool has_warned = false;
    const int64 now = steady_milliseconds();
    LWLockAcquire(&latch->lock, LW_EXCLUSIVE);
    Post* post = post_of(MyDatabaseId);
    if (post == nullptr)
        post = open_post();
    if (post != nullptr) {
        post->last_needed_ms = now;
        if (std::find(std::as_const(post->routes).data(), post->routes_end(), route) == post->routes_end())
            post->routes[post->routes_added++ % kMaxRoutes] = route;
    }
    LWLockRelease(&latch->lock);
    if (post == nullptr && !std::exchange(has_warned, true))
        ereport(WARNING, errcode(ERRCODE_CONFIGURATION_LIMIT_EXCEEDED),
                errmsg("no background worker is free to look for deadlocks through foreign servers"),
                errdetail("Each further statement for a foreign server will try again."),
                errhint("Increase max_worker_processes."));
}

ContextArray<ShardRoute> routes_in_use(Oid database) {
    ContextArray<ShardRoute> routes;
    while (routes.size() < kMaxRoutes)
        routes.push_back({});
    LWLockAcquire(&latch->lock, LW_SHARED);
    const Post* post = post_of(database);
    routes.truncate(
        post == nullptr ? 0 : std::copy(post->routes.data(), post->routes_end(), routes.begin()) - routes.begin());
    LWLockRelease(&latch->lock);
    return routes;
}

// A session that begins to use shards after our look at it has yet to take the latch, or has just renewed the post.
bool give_up_idle_post(Oid database) {
    const bool is_needed = uses_shards(database);
    const int64 now = steady_milliseconds();
    LWLockAcquire(&latch->lock, LW_EXCLUSIVE);
    Post* post = post_of(database);
    const bool is_over = post == nullptr || (!is_needed && now - post->last_needed_ms > kLingerMs);
    if (post != nullptr && is_over)
        post->database = InvalidOid;
    LWLockRelease(&latch->lock);
    return is_over;
}

} // namespace mssql_locks
