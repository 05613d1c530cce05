// A reference is one use of a table by one statement. It owns that use's short locks, and counts towards escalation.
#pragma once

#include "mssql_locks/core/held_locks.hpp"

#include <boost/container/stable_vector.hpp>

namespace mssql_locks {

// Stays safe to use after the reference has been closed, as it is by a rollback.
struct ReferenceId {
    std::uint32_t position = 0;
    Moment opened_at = 0; // 0 for none
};

// Names a short hold. It stays safe to use after the lock has gone, as it does in an escalation.
using PinId = Moment;
inline constexpr PinId kNoPin = 0;

struct Pin {
    PinId id;
    HeldLock* lock;
    Mode mode;
};

template <class Platform>
struct Reference {
    Moment opened_at = 0;       // 0 while closed
    Vector<Platform, Pin> pins; // in order of id
    // Locks point at their Tally and may outlive the reference, so a Tally is reused but never freed.
    boost::container::stable_vector<Tally, typename Platform::template Allocator<Tally>> tallies;
    std::size_t tallies_used = 0;
    Tally* last_tally = nullptr;

    // Recent pins are the ones that end, so the search runs from the back.
    Pin* find_pin(PinId id) {
        for (std::size_t i = pins.size(); i-- > 0 && pins[i].id >= id;) {
            if (pins[i].id == id)
                return &pins[i];
        }
        return nullptr;
    }

    void erase(Pin* pin) {
        std::copy(pin + 1, pins.data() + pins.size(), pin);
        pins.pop_back();
    }

    Tally& tally_for(const LockPath& path, Moment now) {
        if (last_tally != nullptr && last_tally->hobt == path.resource.entity)
            return *last_tally;
        for (std::size_t i = 0; i < tallies_used; ++i) {
            if (tallies[i].hobt == path.resource.entity)
                return *(last_tally = &tallies[i]);
        }
        if (tallies_used == tallies.size())
            tallies.emplace_back();
        last_tally = &tallies[tallies_used++];
        *last_tally = {now, path.resource.entity, path.partition != 0 ? path.partition_id() : path.table_id(), 0};
        return *last_tally;
    }
};

template <class Platform>
class References {
public:
    ReferenceId open(Moment now) {
        if (closed_.empty()) {
            // Reserved here so that closing cannot fail.
            closed_.reserve(2 * (all_.size() + 1));
            all_.emplace_back();
            closed_.push_back(static_cast<std::uint32_t>(all_.size() - 1));
        }
        const std::uint32_t position = closed_.back();
        closed_.pop_back();
        all_[position].opened_at = now;
        return {position, now};
    }

    // The result is good until the next open().
    Reference<Platform>* find(ReferenceId id) {
        return id.opened_at != 0 && all_[id.position].opened_at == id.opened_at ? &all_[id.position] : nullptr;
    }

    // Its pins must have been ended.
    void close(Reference<Platform>& reference) {
        constexpr std::size_t kRetainedPins = 1024;
        if (reference.pins.capacity() > kRetainedPins)
            Vector<Platform, Pin>().swap(reference.pins);
        reference.opened_at = 0;
        reference.tallies_used = 0;
        reference.last_tally = nullptr;
        closed_.push_back(static_cast<std::uint32_t>(&reference - all_.data()));
    }

    template <class Visit>
    void for_each_open(Visit visit) {
        for (std::size_t i = 0; i < all_.size() && closed_.size() < all_.size(); ++i) {
            if (all_[i].opened_at != 0)
                visit(all_[i]);
        }
    }

private:
    Vector<Platform, Reference<Platform>> all_;
    Vector<Platform, std::uint32_t> closed_;
};

} // namespace mssql_locks
