//! Tunes the C library's allocator.

/// By default each thread gets an arena, and each arena keeps the most that it has held. Buffers
/// pass among many threads here, so those peaks add up to a third more memory.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "no safe wrapper has this call")]
pub fn limit_arenas() {
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        // SAFETY: it takes two integers, and `main` calls it before there is a second thread.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 2) };
    }
}

#[cfg(not(target_env = "gnu"))]
pub fn limit_arenas() {}
