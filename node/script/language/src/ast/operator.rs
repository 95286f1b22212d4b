//! Operators and adverbs: their symbols, their precedence and the functions that they stand for.

macro_rules! operators {
    ($($variant:ident $symbol:literal $function:literal $precedence:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operator { $($variant,)* }

        impl Operator {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn symbol(self) -> &'static str {
                match self { $(Self::$variant => $symbol,)* }
            }

            /// The name of the built-in function that does the same.
            pub fn function(self) -> &'static str {
                match self { $(Self::$variant => $function,)* }
            }

            /// A higher number binds more tightly.
            pub fn precedence(self) -> u8 {
                match self { $(Self::$variant => $precedence,)* }
            }
        }
    };
}

operators! {
    Or "||" "or" 1,
    And "&&" "and" 2,
    Lt "<" "lt" 4,
    Le "<=" "le" 4,
    Eq "==" "eq" 4,
    Gt ">" "gt" 4,
    Ge ">=" "ge" 4,
    Ne "!=" "ne" 4,
    BitOr "|" "bitOr" 5,
    BitXor "^" "bitXor" 6,
    BitAnd "&" "bitAnd" 7,
    LeftShift "<<" "lshift" 8,
    RightShift ">>" "rshift" 8,
    Add "+" "add" 9,
    Sub "-" "sub" 9,
    Mul "*" "mul" 10,
    Dot "**" "dot" 10,
    Div "/" "div" 10,
    Ratio "\\" "ratio" 10,
    Mod "%" "mod" 10,
    Cast "$" "cast" 10,
    Join "<-" "join" 10,
    Pair ":" "pair" 17,
    Seq ".." "seq" 15,
    EachAt "@" "eachAt" 16,
}

impl Operator {
    pub const COMPARISON: u8 = 4;
    /// The precedence of any function written between its two arguments.
    pub const INFIX_CALL: u8 = 10;
    pub const UNARY: u8 = 18;

    pub fn from_symbol(symbol: &str) -> Option<Self> {
        let symbol = if symbol == "<>" { "!=" } else { symbol };
        Self::ALL.iter().copied().find(|operator| operator.symbol() == symbol)
    }

    pub fn from_function(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|operator| operator.function() == name)
    }

    pub fn compares(self) -> bool {
        self.precedence() == Self::COMPARISON
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnaryOperator {
    Neg,
    Not,
}

impl UnaryOperator {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Neg => "-",
            Self::Not => "!",
        }
    }

    pub fn function(self) -> &'static str {
        match self {
            Self::Neg => "neg",
            Self::Not => "not",
        }
    }
}

/// The letter after the colon of `f:E`, and the higher-order function that it stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adverb {
    pub letter: char,
    pub function: &'static str,
}

const ADVERBS: [(char, &str); 13] = [
    ('E', "each"),
    ('U', "loop"),
    ('L', "eachLeft"),
    ('R', "eachRight"),
    ('P', "eachPre"),
    ('O', "eachPost"),
    ('A', "accumulate"),
    ('T', "reduce"),
    ('G', "groupby"),
    ('X', "contextby"),
    ('C', "cross"),
    ('H', "byRow"),
    ('V', "byColumn"),
];

impl Adverb {
    /// Reads `E`, or `EU` with the letter of an assembly rule.
    pub fn parse(word: &str) -> Option<(Self, Option<char>)> {
        let mut letters = word.chars();
        let (first, rule) = (letters.next()?, letters.next());
        let &(letter, function) = ADVERBS.iter().find(|(letter, _)| *letter == first)?;
        let valid =
            letters.next().is_none() && rule.is_none_or(|rule| "DCUK".contains(rule) && "ELRPOAT".contains(letter));
        valid.then_some((Self { letter, function }, rule))
    }
}
