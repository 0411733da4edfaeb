//! The initiator's side of pairing, without I/O.
//!
//! There is one session at a time and one joiner in it. Call `handle_time` before every other input, and
//! after each take the answers out with `poll_refusal`.

use subtle::ConstantTimeEq;
use tokio::time::Instant;

use super::JoinOutcome;
use crate::limits::CODE_LIFETIME;

/// `J` is whatever stands for a joiner who waits for an answer.
pub(super) struct Sessions<J> {
    session: Option<Session<J>>,
    refusals: Vec<(J, JoinOutcome)>,
}

struct Session<J> {
    code: String,
    wrong_guesses: u8,
    phase: Phase<J>,
}

enum Phase<J> {
    Open {
        deadline: Instant,
        joiner: Option<J>,
    },
    /// Kept so that a late joiner with the right code hears why.
    Expired,
}

impl<J> Sessions<J> {
    pub(super) fn new() -> Self {
        Self { session: None, refusals: Vec::new() }
    }

    pub(super) fn handle_initiate(&mut self, code: String, now: Instant) {
        self.handle_cancel();
        let phase = Phase::Open { deadline: now + CODE_LIFETIME, joiner: None };
        self.session = Some(Session { code, wrong_guesses: 0, phase });
    }

    pub(super) fn handle_join(&mut self, code: &str, newcomer: J) {
        let Some(session) = &mut self.session else {
            return self.refusals.push((newcomer, JoinOutcome::InvalidCode));
        };
        if !bool::from(session.code.as_bytes().ct_eq(code.as_bytes())) {
            session.wrong_guesses += 1;
            if session.wrong_guesses == MAX_WRONG_GUESSES {
                self.handle_cancel();
            }
            return self.refusals.push((newcomer, JoinOutcome::InvalidCode));
        }
        match &mut session.phase {
            Phase::Open { joiner: vacant @ None, .. } => *vacant = Some(newcomer),
            Phase::Open { .. } => self.refusals.push((newcomer, JoinOutcome::InvalidCode)),
            Phase::Expired => self.refusals.push((newcomer, JoinOutcome::Expired)),
        }
    }

    /// Ends the session and hands over the joiner, if one waits.
    pub(super) fn handle_accept(&mut self) -> Option<J> {
        match self.session.take()?.phase {
            Phase::Open { joiner, .. } => joiner,
            Phase::Expired => None,
        }
    }

    pub(super) fn handle_cancel(&mut self) {
        let joiner = self.handle_accept();
        self.refusals.extend(joiner.map(|joiner| (joiner, JoinOutcome::Rejected)));
    }

    /// Forgets the joiner if `has_left`. The code stays valid.
    pub(super) fn handle_hang_up(&mut self, has_left: impl FnOnce(&J) -> bool) {
        if let Some(Session { phase: Phase::Open { joiner, .. }, .. }) = &mut self.session {
            joiner.take_if(|joiner| has_left(joiner));
        }
    }

    pub(super) fn handle_time(&mut self, now: Instant) {
        if let Some(Session { phase, .. }) = &mut self.session
            && let Phase::Open { deadline, joiner } = phase
            && now >= *deadline
        {
            self.refusals.extend(joiner.take().map(|joiner| (joiner, JoinOutcome::Expired)));
            *phase = Phase::Expired;
        }
    }

    pub(super) fn poll_refusal(&mut self) -> Option<(J, JoinOutcome)> {
        self.refusals.pop()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.session.as_ref()?.phase {
            Phase::Open { deadline, .. } => Some(deadline),
            Phase::Expired => None,
        }
    }

    pub(super) fn joiner(&self) -> Option<&J> {
        match &self.session.as_ref()?.phase {
            Phase::Open { joiner, .. } => joiner.as_ref(),
            Phase::Expired => None,
        }
    }
}

const MAX_WRONG_GUESSES: u8 = 5;

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn open(now: Instant) -> Sessions<&'static str> {
        let mut sessions = Sessions::new();
        sessions.handle_initiate("123456".into(), now);
        sessions
    }

    #[test]
    fn four_wrong_guesses_are_forgiven_and_the_fifth_ends_the_session() {
        for (guesses, admitted) in [(4, Some(&"user")), (5, None)] {
            let mut sessions = open(Instant::now());
            for _ in 0..guesses {
                sessions.handle_join("654321", "guesser");
                assert_eq!(sessions.poll_refusal(), Some(("guesser", JoinOutcome::InvalidCode)));
            }
            sessions.handle_join("123456", "user");
            assert_eq!(sessions.joiner(), admitted);
        }
    }

    #[test]
    fn the_deadline_expires_both_a_waiting_joiner_and_a_late_one() {
        let start = Instant::now();
        let mut sessions = open(start);
        sessions.handle_join("123456", "early");
        sessions.handle_time(start + CODE_LIFETIME - Duration::from_millis(1));
        assert_eq!(sessions.poll_refusal(), None);
        sessions.handle_time(start + CODE_LIFETIME);
        assert_eq!(sessions.poll_refusal(), Some(("early", JoinOutcome::Expired)));
        sessions.handle_join("123456", "late");
        assert_eq!(sessions.poll_refusal(), Some(("late", JoinOutcome::Expired)));
        sessions.handle_join("654321", "guesser");
        assert_eq!(sessions.poll_refusal(), Some(("guesser", JoinOutcome::InvalidCode)));
        assert_eq!(sessions.handle_accept(), None);
    }

    #[test]
    fn the_first_joiner_keeps_its_place() {
        let mut sessions = open(Instant::now());
        sessions.handle_join("123456", "first");
        sessions.handle_join("123456", "second");
        assert_eq!(sessions.poll_refusal(), Some(("second", JoinOutcome::InvalidCode)));
        assert_eq!(sessions.handle_accept(), Some("first"));
    }

    #[test]
    fn a_new_session_rejects_the_waiting_joiner() {
        let mut sessions = open(Instant::now());
        sessions.handle_join("123456", "first");
        sessions.handle_initiate("222222".into(), Instant::now());
        assert_eq!(sessions.poll_refusal(), Some(("first", JoinOutcome::Rejected)));
        assert_eq!(sessions.joiner(), None);
    }
}
