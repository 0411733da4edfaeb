use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use waypost_peernet::Term;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Reading {
    sensor: String,
    values: Vec<f64>,
    unit: Option<Shape>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Shape {
    Point,
    Circle(u8),
    Line(i8, i8),
    Square { side: u64 },
}

fn converts<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(value: T, json: &str) {
    let term = Term::serialize(&value).unwrap();
    assert_eq!(term.to_json(), json);
    assert_eq!(term.deserialize::<T>().unwrap(), value);
}

fn json(text: &str) -> Term {
    Term::from_json(text).unwrap()
}

#[test]
fn rust_values_take_the_shapes_that_elixir_uses() {
    let reading = Reading { sensor: "é".into(), values: vec![1.0], unit: None };
    converts(reading, r#"{":sensor":"é",":values":[1.0],":unit":null}"#);
    converts(Some(Shape::Point), r#"{"$atom":"point"}"#);
    converts(Shape::Circle(2), r#"{"$tuple":[{"$atom":"circle"},2]}"#);
    converts(Shape::Line(-1, 1), r#"{"$tuple":[{"$atom":"line"},-1,1]}"#);
    converts(
        Shape::Square { side: u64::MAX },
        r#"{"$tuple":[{"$atom":"square"},{":side":18446744073709551615}]}"#,
    );
    converts(Ok::<_, ()>(true), r#"{"$tuple":[{"$atom":"ok"},true]}"#);
    converts(Err::<(), _>('x'), r#"{"$tuple":[{"$atom":"error"},"x"]}"#);
    converts(BTreeMap::from([(1, vec![1u8, 2])]), r#"{"$map":[[1,[1,2]]]}"#);
    converts(i128::MIN, &i128::MIN.to_string());
    converts(u128::MAX, &format!(r#"{{"$etf":"836e1000{}"}}"#, "ff".repeat(16)));
}

#[test]
fn names_may_be_binaries_and_unknown_fields_are_passed_over() {
    let term =
        json(r#"{"sensor":"a",":__struct__":{"$etf":"834d0000000103a0"},"values":[2],"unit":"point"}"#);
    let expected = Reading { sensor: "a".into(), values: vec![2.0], unit: Some(Shape::Point) };
    assert_eq!(term.deserialize::<Reading>().unwrap(), expected);
    assert_eq!(Term::binary([0, 255]).deserialize::<Vec<u8>>().unwrap(), [0, 255]);
}

#[test]
fn the_wrong_shape_is_an_error() {
    assert!(json("[1,2,3]").deserialize::<(u8, u8)>().is_err());
    assert!(json("256").deserialize::<u8>().is_err());
    assert!(json(r#"{"$tuple":["circle",1,2]}"#).deserialize::<Shape>().is_err());
    assert!(json(r#"{"$etf":"836c0000000161016102"}"#).deserialize::<Vec<u8>>().is_err());
    for text in
        ["", "{", "1e999", &"9".repeat(40), r#"{"$atom":1}"#, r#"{"$hex":"f"}"#, r#"{"$map":[[1,1],[1,2]]}"#]
    {
        assert!(Term::from_json(text).is_err(), "{text}");
    }
}

#[test]
fn json_cannot_steer_a_terminal() {
    assert_eq!(Term::from("\x1b[2J\u{9b}\u{202e}").to_json(), r#""\u001b[2J\u009b\u202e""#);
}
