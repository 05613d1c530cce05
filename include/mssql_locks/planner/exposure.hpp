// How much a plan lays itself open to other transactions' locks, summed over the enabled tables that it reads.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// What a locking path is marked with. They lie in flags that PostgreSQL does not use, and go on into the plan.
enum PathMark : uint32 {
    kScansTable = 1U << 27,
    kSeeksWidely = 1U << 28, // it is neither for one row nor the narrowest that a join allows
    kMissesHint = 1U << 29,
    kIsWorthProbing = 1U << 30, // by a join, however often
};

// What a relation is marked with, in the same way.
enum RelationMark : uint32 {
    kHasLockingScans = 1U << 29,
    kIsBeingRejoined = 1U << 30,
    kKeepsMinMax = 1U << 28,
    kHasGuessedSize = 1U << 27,
};

struct Exposure {
    int missed_hints = 0;
    int scans = 0;
    int wide_seeks = 0;

    Exposure operator+(const Exposure& other) const {
        return {missed_hints + other.missed_hints, scans + other.scans, wide_seeks + other.wide_seeks};
    }
    bool operator<(const Exposure& other) const {
        return std::tie(missed_hints, scans, wide_seeks) < std::tie(other.missed_hints, other.scans, other.wide_seeks);
    }
};

Exposure exposure_of(const Path* path);

// Those of a table's path, or of all its partitions' together.
uint32 marks_of(const Path* path);

} // namespace mssql_locks
