//! Text as a sequence of numbered lines, so that comparing two lines is comparing two integers.

use gix_imara_diff::{Interner, Token};

/// The lines of `text`, each with its line end. Only the last can lack one.
pub fn split(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

/// Gives equal lines the same token, in all the texts that it reads.
#[derive(Default)]
pub struct LineTable<'a>(Interner<&'a [u8]>);

impl<'a> LineTable<'a> {
    pub fn read(&mut self, text: &'a [u8]) -> Vec<Token> {
        split(text).map(|line| self.0.intern(line)).collect()
    }

    pub fn line(&self, token: Token) -> &'a [u8] {
        self.0[token]
    }

    pub fn write(&self, tokens: &[Token], out: &mut Vec<u8>) {
        for &token in tokens {
            out.extend_from_slice(self.line(token));
        }
    }

    /// Every token is below this number.
    pub fn distinct(&self) -> u32 {
        self.0.num_tokens()
    }
}
