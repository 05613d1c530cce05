// A session's private record of one owner's locks: found by resource, and listed in the order they were taken.
#pragma once

#include "mssql_locks/core/lock_table.hpp"

#include <boost/intrusive/list.hpp>
#include <new>

namespace mssql_locks {

// Counts a session's events, so that "since the savepoint" is a comparison.
using Moment = std::uint64_t;

// How many locks one reference holds in one index or heap, and where they would escalate to.
struct Tally {
    Moment since = 0; // locks that are older were counted by an earlier user of this Tally
    HobtId hobt = 0;
    ResourceId target;
    std::uint32_t count = 0;
};

// The normal link mode spends nothing on unlinked nodes.
using HeldLockHook = boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>>;

// A lock is held for up to four reasons, each with the mode that it needs. It weakens or goes as they end.
struct HeldLock : HeldLockHook {
    HeldLock() = default;
    HeldLock(const ResourceId& id, GrantRef place, Owner holder, Moment now)
        : resource(id), shared(place), taken_at(now), owner(holder),
          outlives_savepoint(id.type == ResourceType::Application) {}

    ResourceId resource;
    GrantRef shared; // absent while a lock above covers this one
    std::uint32_t children = 0;
    HeldLock* parent = nullptr;
    HeldLock* next_in_bucket = nullptr;
    Tally* tally = nullptr;
    Moment taken_at = 0;
    std::uint32_t references = 0;
    std::uint32_t pins = 0;
    Owner owner = Owner::Transaction;
    Mode mode = Mode::Null;    // as granted
    Mode kept = Mode::Null;    // until the owner ends
    Mode counted = Mode::Null; // while there are `references`
    Mode pinned = Mode::Null;  // while there are `pins`
    Mode intent = Mode::Null;  // while there are `children`
    bool outlives_savepoint = false;
    bool shown_lasting = false;

    bool is_needed() const { return kept != Mode::Null || (references | pins | children) != 0; }
    Mode needed_mode() const { return combine(combine(kept, counted), combine(pinned, intent)); }

    bool is_below(const HeldLock& ancestor) const {
        const HeldLock* above = parent;
        while (above != nullptr && above != &ancestor)
            above = above->parent;
        return above != nullptr;
    }
};

template <class Platform>
class HeldLocks {
public:
    using List = boost::intrusive::list<HeldLock>;

    List& in_order() { return list_; }
    bool empty() const { return list_.empty(); }
    std::size_t size() const { return list_.size(); }

    HeldLock* find(const ResourceId& resource, std::uint32_t hash) const {
        if (buckets_.empty())
            return nullptr;
        HeldLock* lock = buckets_[hash & (buckets_.size() - 1)];
        while (lock != nullptr && (lock->shared.hash != hash || lock->resource != resource))
            lock = lock->next_in_bucket;
        return lock;
    }

    void prefetch(std::uint32_t hash) const {
        if (!buckets_.empty())
            __builtin_prefetch(&buckets_[hash & (buckets_.size() - 1)]);
    }

    // The only step that can throw. After it, `count` calls of add() cannot.
    void reserve(std::size_t count) {
        if (storage_size_ - list_.size() < count)
            grow();
    }
    bool has_spare() const { return spare_ != nullptr; }

    // A lock that its user wants at hand. It is null again once that lock has gone.
    HeldLock* bookmark() const { return bookmark_; }
    void set_bookmark(HeldLock* lock) { bookmark_ = lock; }

    HeldLock& add(const ResourceId& resource, GrantRef place, Owner owner, Moment now) {
        HeldLock* lock = spare_;
        spare_ = lock->next_in_bucket;
        new (lock) HeldLock(resource, place, owner, now);
        link(*lock);
        list_.push_back(*lock);
        return *lock;
    }

    void remove(HeldLock& lock) {
        HeldLock** link = &bucket_of(lock);
        while (*link != &lock)
            link = &(*link)->next_in_bucket;
        *link = lock.next_in_bucket;
        list_.erase(List::s_iterator_to(lock));
        make_spare(lock);
        if (bookmark_ == &lock)
            bookmark_ = nullptr;
    }

    // Calls release(lock) on each, newest first, and forgets them all.
    template <class Release>
    void clear(Release release) {
        for (auto lock = list_.rbegin(); lock != list_.rend(); ++lock) {
            release(*lock);
            bucket_of(*lock) = nullptr;
            make_spare(*lock);
        }
        list_.clear();
        bookmark_ = nullptr;
        // One huge transaction must not leave the session large for good.
        if (storage_size_ > kRetainedLocks) {
            blocks_.clear();
            Buckets().swap(buckets_);
            spare_ = nullptr;
            storage_size_ = 0;
        }
    }

private:
    using Buckets = Vector<Platform, HeldLock*>;
    using Block = Vector<Platform, HeldLock>;

    static constexpr std::size_t kFirstBlock = 16;
    static constexpr std::size_t kLargestBlock = 2048;
    static constexpr std::size_t kRetainedLocks = 8192;

    HeldLock*& bucket_of(const HeldLock& lock) { return buckets_[lock.shared.hash & (buckets_.size() - 1)]; }

    void link(HeldLock& lock) {
        lock.next_in_bucket = bucket_of(lock);
        bucket_of(lock) = &lock;
    }

    void make_spare(HeldLock& lock) {
        lock.next_in_bucket = spare_;
        spare_ = &lock;
    }

    [[gnu::noinline]] void grow() {
        const std::size_t added = std::clamp(storage_size_, kFirstBlock, kLargestBlock);
        if (buckets_.size() < 2 * (storage_size_ + added)) {
            Buckets(std::max(4 * buckets_.size(), 4 * kFirstBlock), nullptr).swap(buckets_);
            for (HeldLock& lock : list_)
                link(lock);
        }
        Block& block = blocks_.emplace_back(added);
        for (auto lock = block.rbegin(); lock != block.rend(); ++lock)
            make_spare(*lock);
        storage_size_ += added;
    }

    Vector<Platform, Block> blocks_; // a block is never resized, so locks stay where they are
    Buckets buckets_;
    List list_;
    HeldLock* spare_ = nullptr;
    HeldLock* bookmark_ = nullptr;
    std::size_t storage_size_ = 0;
};

} // namespace mssql_locks
