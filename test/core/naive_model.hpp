// The grant rules in their plainest form: lists that are searched from end to end, and the published matrix.
#pragma once

#include "harness.hpp"

#include <map>
#include <set>

namespace mssql_locks::test {

struct NaiveLock {
    ResourceId resource;
    SessionId session;
    Owner owner;
    Mode mode;
};

struct NaiveWait : NaiveLock {
    Mode requested;
    bool converting;
    unsigned arrival;
};

struct NaiveModel {
    std::vector<NaiveLock> held;
    std::vector<NaiveWait> waiting;     // in order of arrival, or of becoming a conversion
    std::map<SessionId, SpaceId> hosts; // of the guests
    unsigned arrivals = 0;

    SpaceId space_of(SessionId session) const { return hosts.count(session) != 0 ? hosts.at(session) : session; }
    bool same_space(SessionId a, SessionId b) const { return space_of(a) == space_of(b); }

    bool conflict(const NaiveLock& a, const NaiveLock& b) const {
        return a.resource == b.resource && !same_space(a.session, b.session) && published_cell(a.mode, b.mode) != 'y';
    }

    static bool same_hold(const NaiveLock& a, const NaiveLock& b) {
        return a.resource == b.resource && a.session == b.session && a.owner == b.owner;
    }

    auto find_hold(const NaiveLock& wanted) {
        return std::find_if(held.begin(), held.end(), [&](const NaiveLock& it) { return same_hold(it, wanted); });
    }

    auto find_wait(SessionId session) const {
        return std::find_if(waiting.begin(), waiting.end(), [&](const NaiveWait& it) { return it.session == session; });
    }

    bool waits(SessionId session) const { return find_wait(session) != waiting.end(); }

    // A hold stands for every member of its space.
    std::set<SessionId> blockers_of(SessionId session) const {
        std::set<SessionId> blockers;
        const auto wait = find_wait(session);
        if (wait == waiting.end())
            return blockers;
        for (const NaiveLock& lock : held) {
            if (!conflict(lock, *wait))
                continue;
            blockers.insert(space_of(lock.session));
            for (const auto& [guest, host] : hosts) {
                if (host == space_of(lock.session))
                    blockers.insert(guest);
            }
        }
        for (auto other = waiting.begin(); other != waiting.end() && !wait->converting; ++other) {
            if ((other < wait || other->converting) && conflict(*other, *wait))
                blockers.insert(other->session);
        }
        return blockers;
    }

    void enqueue(NaiveLock wanted) {
        const Mode requested = wanted.mode;
        if (const auto hold = find_hold(wanted); hold != held.end())
            wanted.mode = combine(hold->mode, requested);
        const bool converting = std::any_of(held.begin(), held.end(), [&](const NaiveLock& it) {
            return it.resource == wanted.resource && same_space(it.session, wanted.session);
        });
        waiting.push_back({wanted, requested, converting, ++arrivals});
    }

    // Returns whether the request is granted at once. If not, it waits.
    bool request(const NaiveLock& wanted) {
        enqueue(wanted);
        serve();
        return !waits(wanted.session);
    }

    void release(const NaiveLock& lock) {
        held.erase(find_hold(lock));
        serve();
    }

    void leave_queue(SessionId session) {
        waiting.erase(find_wait(session));
        serve();
    }

    void serve() {
        for (const bool converters : {true, false}) {
            for (const NaiveWait& wait : std::vector(waiting)) {
                if (wait.converting != converters || !blockers_of(wait.session).empty())
                    continue;
                waiting.erase(find_wait(wait.session));
                if (const auto hold = find_hold(wait); hold != held.end())
                    hold->mode = wait.mode;
                else
                    held.push_back(wait);
                promote_fellows_of(wait);
                return serve();
            }
        }
    }

    void promote_fellows_of(const NaiveLock& granted) {
        const auto promoted = std::stable_partition(waiting.begin(), waiting.end(), [&](const NaiveWait& it) {
            return it.converting || it.resource != granted.resource || !same_space(it.session, granted.session);
        });
        std::for_each(promoted, waiting.end(), [](NaiveWait& it) { it.converting = true; });
    }

    // Whoever is blocked by no waiter will get on. Those who remain when all of them have gone never will.
    bool has_deadlock() const {
        std::set<SessionId> stuck;
        for (const NaiveWait& wait : waiting)
            stuck.insert(wait.session);
        for (std::size_t round = 0; round < waiting.size(); ++round) {
            for (const NaiveWait& wait : waiting) {
                const std::set<SessionId> blockers = blockers_of(wait.session);
                if (std::none_of(blockers.begin(), blockers.end(), [&](SessionId it) { return stuck.count(it) != 0; }))
                    stuck.erase(wait.session);
            }
        }
        return !stuck.empty();
    }
};

} // namespace mssql_locks::test
